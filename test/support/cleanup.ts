import { countDescriptors } from './descriptors';
import { until } from './wait';

const cleanups = [];
let baseline = 0;

/** Runs `cleanup` after the current test, last registered first. */
export function afterTest(cleanup) {
  cleanups.push(cleanup);
}

// Importing this file makes every test in the suite prove that it left no descriptor behind.
beforeEach(() => {
  baseline = countDescriptors();
});

afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  await until(() => countDescriptors() <= baseline);
});
