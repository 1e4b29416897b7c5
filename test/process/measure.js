// What the programs that tests start in a process of their own use to watch themselves.
const { fstatSync, readdirSync } = require('node:fs');
const { setImmediate: nextTurn, setTimeout: sleep } = require('node:timers/promises');
const { setFlagsFromString } = require('node:v8');
const { runInNewContext } = require('node:vm');

const { heapPool } = require('../../dist/bytes/pool');

setFlagsFromString('--expose-gc');
const gc = runInNewContext('gc');

/** The sockets and pipes in the descriptor table. */
function countDescriptors() {
  return readdirSync('/dev/fd').filter((fd) => {
    try {
      const status = fstatSync(Number(fd));
      return status.isSocket() || status.isFIFO();
    } catch {
      return false;
    }
  }).length;
}

/** Polls until `condition` holds. The time limit only turns a hang into a failure. */
async function until(condition) {
  for (const deadline = Date.now() + 30_000; !(await condition()); await sleep(5)) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${condition}`);
  }
}

/** Collects garbage, and lets finalizers run. */
async function collect() {
  for (let pass = 0; pass < 3; pass++) {
    gc();
    await nextTurn();
  }
}

/** Bytes in use once garbage is gone. Spare blocks are not, and Node does not count the addon's among its buffers. */
async function settledMemory() {
  await collect();
  const { heapUsed, arrayBuffers, rss } = process.memoryUsage();
  return { heap: heapUsed, buffers: arrayBuffers - heapPool.spareBytes, rss };
}

/** The event loop's turns per second over a short while. A busy machine can only lower it. */
async function countTurns() {
  const now = () => [performance.nodeTiming.uvMetricsInfo.loopCount, performance.now()];
  const [turnsBefore, start] = now();
  await sleep(500);
  const [turnsAfter, end] = now();
  return Math.round(((turnsAfter - turnsBefore) * 1000) / (end - start));
}

module.exports = { collect, countDescriptors, countTurns, settledMemory, until };
