// The main thread loads the library only where it says so, so that otherwise each worker's exit unloads the addon.
const { once } = require('node:events');
const { readdirSync } = require('node:fs');
const { join } = require('node:path');
const { setTimeout: sleep } = require('node:timers/promises');
const { Worker, isMainThread, parentPort, workerData } = require('node:worker_threads');

/** Keeps every kind of descriptor busy: listeners, connects, closes, blocked writes, and a relay with pipes. */
async function work({ path, ending, delay }) {
  const { connect, copy, relay, serve, socketPair } = require('bufduplex');
  const { tcpPair } = require('./support');

  const echo = await serve({ path }, (conn) => copy(conn, conn));
  const [[source, a], [b, sink], stuck] = [await tcpPair(), await tcpPair(), socketPair()];
  const bulk = Buffer.alloc(1 << 20);
  stuck[0].write(bulk);
  relay(a, b);
  const forever = async (step) => {
    for (;;) await step();
  };
  let due = false;
  forever(() => source.write(bulk));
  forever(() => sink.readInto(bulk));
  forever(async () => {
    const conn = await connect(echo.address);
    await conn.write('ping');
    await conn.readExact(4);
    // This runs inside the addon's callback.
    if (due && ending === 'exit') process.exit(7);
    if (due && ending === 'throw') throw new Error('The worker fails');
    await conn.close();
  });
  parentPort.postMessage('busy');
  await sleep(delay);
  due = true;
  exports.kept = stuck;
}

function leaveUnreferenced() {
  for (const conn of require('bufduplex').socketPair()) {
    conn.inner.unref();
    conn.read();
  }
}

async function runWorker(directory, ending, index) {
  const workerData = { path: join(directory, String(index)), ending, delay: index };
  const worker = new Worker(__filename, { workerData }).on('error', (error) => {
    if (error.message !== 'The worker fails') throw error;
  });
  const exited = new Promise((resolve) => worker.once('exit', resolve));
  if (ending.startsWith('terminate')) {
    const awaited = ending === 'terminate' ? 'busy' : 'loading';
    await new Promise((resolve) => worker.on('message', (message) => message === awaited && resolve()));
    await sleep(ending === 'terminate' ? index : index * 3);
    worker.terminate();
  }
  return exited;
}

exports.endWorkers = async (directory, ending, count, withMain) => {
  const support = withMain && require('./support');
  const pair = withMain && (await support.tcpPair());
  await once(new Worker('', { eval: true }), 'exit');
  const baseline = readdirSync('/dev/fd').length;
  const codes = new Set();
  for (let index = 0; index < count; index += 2) {
    const two = [index, index + 1].map((each) => runWorker(directory, ending, each));
    for (const code of await Promise.all(two)) codes.add(code);
  }
  const leaked = readdirSync('/dev/fd').length - baseline;
  const main = withMain && (await support.pass(...pair, 'works').finally(() => support.abortAll(pair)));
  return { codes: [...codes], leaked, files: readdirSync(directory), main };
};

if (!isMainThread) {
  parentPort.postMessage('loading');
  if (workerData.ending === 'idle') leaveUnreferenced();
  else work(workerData);
}
