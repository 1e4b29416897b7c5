// The chaos soak: npm run soak -- --seed N --connections N [--minutes N]
// The seed fixes what each connection plans to do. How the two processes interleave differs from run to run.
const { parseArgs } = require('node:util');

const { stats } = require('bufduplex');

const { countDescriptors, settledMemory, until } = require('../process/measure');
const { planScenario } = require('./plan');
const { Round } = require('./round');

const ROUNDS = 10;
const MIN_ROUND = 500;
/** Code is still being compiled, and the heap sized, during these. */
const WARM_UP_ROUNDS = 4;
const MIB = 2 ** 20;
const MAX_GROWTH = { heap: MIB, buffers: MIB, rss: 48 * MIB };
const ACTIONS = ['half-close', 'close', 'shutdown', 'reset', 'vanish', 'cancel', 'split', 'lend', 'relay', 'tls'];
/** A run of `MIN_ROUND` connections or more that lacks one of these has not tested what it claims to. */
const REQUIRED = [...ACTIONS, 'sendFile', 'limited relay', 'cancelled read', 'transfers whole', 'transfers cut'];

let round;

function fail(message) {
  console.error(`FAILED. ${message}`);
  round?.removeFiles();
  process.exit(1);
}

function readSettings() {
  const defaults = { seed: 1, connections: 20_000, minutes: 60 };
  const options = Object.fromEntries(Object.keys(defaults).map((name) => [name, { type: 'string' }]));
  const settings = { ...defaults };
  for (const [name, text] of Object.entries(parseArgs({ options }).values)) {
    const [min, max] = { seed: [0, 2 ** 32 - 1], connections: [1, 1e9], minutes: [1, 10_000] }[name];
    settings[name] = /^\d+$/.test(text) ? Number(text) : NaN;
    if (!(settings[name] >= min && settings[name] <= max)) fail(`--${name} takes an integer from ${min} to ${max}`);
  }
  return settings;
}

async function checkBaseline(descriptors) {
  const held = () => ({ ...stats(), descriptors: countDescriptors() - descriptors });
  // Pools give their spare memory back within a few seconds, which only the last round waits for.
  const clear = () => Object.entries(held()).every(([name, count]) => count === 0 || name === 'pooledBytes');
  await until(clear).catch(() => fail(`Not back at the baseline: ${JSON.stringify(held())}`));
}

function checkMemory(samples) {
  if (samples.length <= WARM_UP_ROUNDS) return console.log('Too few connections to judge memory.');
  for (const [kind, allowed] of Object.entries(MAX_GROWTH)) {
    const growth = samples.at(-1)[kind] - Math.max(...samples.slice(0, WARM_UP_ROUNDS).map((sample) => sample[kind]));
    console.log(`Growth of ${kind} after warm-up: ${(growth / MIB).toFixed(2)} MiB`);
    if (growth > allowed) fail(`That is more than ${allowed / MIB} MiB`);
  }
}

async function main() {
  const { seed, connections, minutes } = readSettings();
  console.log(`Soaking ${connections} connections with seed ${seed}`);
  setTimeout(fail, minutes * 60_000, `Not done after ${minutes} minutes`).unref();
  process.on('warning', (warning) => fail(`A process warning: ${warning.stack}`));

  const counts = {};
  const tally = (name, count = 1) => (counts[name] = (counts[name] ?? 0) + count);
  let id = 0;
  let planned = 0;
  function* plansUpTo(total) {
    while (planned < total) {
      const plan = planScenario(seed, id++);
      if (plan.relay && planned + 2 > total) continue;
      planned += plan.relay ? 2 : 1;
      yield plan;
    }
  }

  const descriptors = countDescriptors();
  const samples = [];
  while (planned < connections) {
    round = new Round(seed, tally, fail);
    await round.start();
    await round.play(plansUpTo(Math.min(connections, planned + Math.max(MIN_ROUND, Math.ceil(connections / ROUNDS)))));
    round = undefined;
    await checkBaseline(descriptors);
    samples.push(await settledMemory());
    const memory = Object.entries(samples.at(-1)).map(([kind, bytes]) => `${kind} ${(bytes / MIB).toFixed(1)} MiB`);
    console.log(`${planned} connections, ${process.uptime().toFixed(0)} s: ${memory.join(', ')}`);
  }

  for (const name of Object.keys(counts).sort()) console.log(`${String(counts[name]).padStart(14)}  ${name}`);
  const missing = REQUIRED.filter((name) => !counts[name]);
  if (connections >= MIN_ROUND && missing.length > 0) fail(`These never happened: ${missing.join(', ')}`);
  checkMemory(samples);
  await until(() => stats().pooledBytes === 0).catch(() => fail('The pools did not shrink'));
  console.log(`Passed. Descriptors are at their baseline, and stats() is ${JSON.stringify(stats())}`);
}

main().catch((error) => fail(error.stack));
