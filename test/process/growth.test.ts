import { execFileSync } from 'node:child_process';

import { describeWithShim, readCounts, useShim } from '../faults/shim';
import { programsOf, runProgram } from './child';

const FILE = 'process/programs/growth.js';
const MAX_RATIO = 1.3;

function expectLinear(small, large) {
  for (const kind of Object.keys(small)) {
    expect(small[kind]).toBeGreaterThan(0);
    expect([kind, large[kind] <= MAX_RATIO * small[kind] || `${small[kind]} -> ${large[kind]}`]).toEqual([kind, true]);
  }
}

// Node raises its own limit to the hard one.
const hasRoom = !(Number(execFileSync('sh', ['-c', 'ulimit -Hn'])) < 10_100);

(hasRoom ? describeWithShim : describe.skip)('from 1,000 to 10,000 connections', () => {
  const environment = useShim();

  async function costsAt(count, unread) {
    const warmUp = 500;
    const options = { args: ['counts', unread, [warmUp, count]], env: environment() };
    const { result, stderr } = await runProgram(FILE, 'connections', options);
    const systemCalls = Object.values(readCounts(stderr).calls).reduce((sum, calls) => sum + calls);
    return { ...result[1], systemCalls: systemCalls / (warmUp + count) };
  }

  test.each([0, 5])('the work and memory of each stay level, with %i bytes unread', async (unread) => {
    const [small, large] = [await costsAt(1000, unread), await costsAt(10_000, unread)];
    expectLinear(small, large);
    // A few unread bytes do not cost a whole 64 KiB ring.
    expect(large.bytesHeld).toBeLessThan(8192);
  });
});

test('a delimiter search that is fed one byte at a time is linear', async () => {
  const costs = Object.values(await programsOf(FILE)('searches', 'counts', [2000, 20_000]));
  expect(costs).toHaveLength(4);
  for (const [small, large] of costs) expectLinear(small, large);
});
