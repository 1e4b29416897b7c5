// npm run growth: how CPU time and memory grow with the number of connections, and with the length of a search.
// CPU time is too noisy for a test, so growth.test.ts counts operations instead. Run this on a quiet machine.
const { execFileSync } = require('node:child_process');
const { join } = require('node:path');

const MAX_RATIO = 1.3;
const REPEATS = 5;

function measure(name, ...args) {
  const program = [join(__dirname, 'main.js'), join(__dirname, 'programs/growth.js'), name, JSON.stringify(args)];
  return JSON.parse(execFileSync(process.execPath, program, { timeout: 600_000 }));
}

/** A large run to warm up, and then the two sizes in turn. */
function schedule(small, large) {
  return [large, ...Array.from({ length: REPEATS }, () => [small, large]).flat()];
}

/** Prints the median of `kind` at each of the schedule's sizes. */
function report(title, costs, kind) {
  const [small, large] = [0, 1].map((parity) => {
    const values = costs.slice(1).flatMap((cost, index) => (index % 2 === parity ? [cost[kind]] : []));
    return values.sort((a, b) => a - b)[REPEATS >> 1];
  });
  console.log(`${title}: ${small.toFixed(2)} -> ${large.toFixed(2)} ${kind}, ${(large / small).toFixed(2)}x`);
  if (large / small > MAX_RATIO) process.exitCode = 1;
}

for (const unread of [0, 5]) {
  const costs = measure('connections', 'cpu', unread, schedule(1000, 10_000));
  const title = `Per connection at 1,000 -> 10,000, with ${unread} bytes unread`;
  for (const kind of ['microseconds', 'bytesHeld']) report(title, costs, kind);
}
for (const [name, costs] of Object.entries(measure('searches', 'cpu', schedule(50_000, 500_000)))) {
  report(`Per byte at 50,000 -> 500,000, ${name}`, costs, 'microseconds');
}
