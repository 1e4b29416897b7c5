import { inMemory, layered, overMessages, overWebStreams } from './pairs';
import { describeConformance } from './suite';

describeConformance('memoryPair', inMemory);
describeConformance(
  'another connection',
  layered((conn) => conn),
);
describeConformance('fromMessages', layered(overMessages));
describeConformance('fromWebStreams over toWebStreams', layered(overWebStreams), { releasesAtOnce: false });
