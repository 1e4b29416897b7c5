import { once } from 'node:events';
import { text } from 'node:stream/consumers';

import { BufDuplexer, memoryPair } from 'bufduplex';
import { toNodeStream } from 'bufduplex/node';

import { programsOf } from '../process/child';
import { connectedPair } from '../support/peers';

test.each(['node:test', 'sinon'])("%s's fake timers stall no stream, while installed or afterwards", async (name) => {
  expect(await programsOf('node/programs/fake-timers.js')('exchanges', name)).toEqual([1 << 20, 1 << 20]);
});

test.each([
  ['sockets', connectedPair],
  ['memory', () => memoryPair().map((transport) => new BufDuplexer(transport))],
])("jest's fake timers, which include nextTick, stall no stream over %s", async (_name, makePair) => {
  const [near, far] = (await makePair()).map((conn) => toNodeStream(conn));
  jest.useFakeTimers();
  try {
    const closed = Promise.all([once(near, 'close'), once(far, 'close')]);
    far.pipe(far);
    await new Promise((resolve) => near.write('ping', resolve));
    expect(await text(near.end())).toBe('ping');
    await closed;
  } finally {
    jest.useRealTimers();
  }
});
