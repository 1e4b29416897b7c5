import { listen } from 'bufduplex';

import { LINUX_BUILD, programsOf, runProgram } from './child';

const FILE = 'process/programs/neighbours.js';
const run = programsOf(FILE);

test.each([
  ['node:test', true],
  ['node:test', false],
  ['sinon', true],
  ['sinon', false],
])('the fake timers of %s stall no I/O, then or afterwards (package loaded first: %s)', async (...args) => {
  // Standard error may have Node's notice that its mock timers are experimental.
  const { result } = await runProgram(FILE, 'fakeTimers', { args });
  expect(result).toEqual([4 << 20, 4 << 20]);
});

test('two copies of the package lose no wake-up', async () => {
  await using listener = await listen({ port: 0 });
  expect(await run('twoCopies', listener.address.port)).toBe(6);
});

test.each(['source', 'sink'])('a relay does not block once a child has made its %s blocking', async (shared) => {
  expect(await run('sharedSocket', shared)).toBe(true);
});

test("relays take no more than 4 MiB of the user's pipe allowance", async () => {
  const pipes = await run('pipesOfStalledRelays');
  expect(pipes).toBeLessThanOrEqual(4);
  expect(pipes > 0).toBe(LINUX_BUILD);
});

test('sendFile does not block once a child has cleared O_NONBLOCK', async () => {
  expect(await run('sharedSocketWithFile')).toBe(true);
});
