const { fork } = require('node:child_process');
const { once } = require('node:events');
const { Session } = require('node:inspector/promises');
const { sep } = require('node:path');

const { settledMemory } = require('../measure');

const BATCH = 100;

/** Counts the library's work without a clock: the blocks of its code that ran, and the bytes that it searched or moved. */
async function startCounting() {
  const session = new Session();
  session.connect();
  await session.post('Profiler.enable');
  await session.post('Profiler.startPreciseCoverage', { callCount: true, detailed: true });
  let bytes = 0;
  const wrap = (name, sizeOf) => {
    const original = Buffer.prototype[name];
    Buffer.prototype[name] = function (...args) {
      const result = original.apply(this, args);
      bytes += sizeOf(this, args, result);
      return result;
    };
  };
  wrap('indexOf', (haystack, _args, index) => (index < 0 ? haystack.length : index));
  wrap('copy', (_source, _args, count) => count);
  wrap('copyWithin', (_block, [, start, end]) => end - start);
  wrap('set', (_block, [source]) => source.length);

  return async () => {
    const { result } = await session.post('Profiler.takePreciseCoverage');
    const ours = result.filter(({ url }) => url.includes(`${sep}dist${sep}`));
    const ranges = ours.flatMap((script) => script.functions).flatMap((each) => each.ranges);
    const operations = ranges.reduce((sum, range) => sum + range.count, bytes);
    bytes = 0;
    return { operations };
  };
}

async function cpuCounter() {
  let before = process.cpuUsage();
  return async () => {
    const { user, system } = process.cpuUsage(before);
    before = process.cpuUsage();
    return { microseconds: user + system };
  };
}

const METERS = { counts: startCounting, cpu: cpuCounter };

/** The other process: it opens connections as asked, sends a line and `unread` more bytes, and answers an end. */
exports.clients = () => {
  const { connect } = require('bufduplex');
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ address, count, unread }) => {
    for (let opened = 0; opened < count; opened++) {
      const conn = await connect(address);
      conn.write(`hello\n${'u'.repeat(unread)}`);
      conn.readToEnd().then(() => conn.abort());
    }
  });
  return new Promise(() => {});
};

/** Per connection, the cost of accepting `count`, answering a line on each, holding them all, and closing them. */
async function hold(peer, read, count, unread) {
  const { listen } = require('bufduplex');
  const listener = await listen({ port: 0 });
  const conns = [];
  const before = await settledMemory();
  await read();
  while (conns.length < count) {
    peer.send({ address: listener.address, count: BATCH, unread });
    for (let taken = 0; taken < BATCH; taken++) {
      const conn = await listener.accept();
      await conn.write(await conn.readLine());
      // With nothing unread, an idle connection has a read waiting.
      if (unread === 0) conn.read().catch(() => {});
      conns.push(conn);
    }
  }
  const opening = await read();
  const after = await settledMemory();
  await read();
  while (conns.length > 0) await Promise.all(conns.splice(-BATCH).map((conn) => conn.close()));
  const closing = await read();
  await listener.close();

  const cost = { bytesHeld: after.heap + after.buffers - before.heap - before.buffers };
  for (const name of Object.keys(opening)) cost[name] = opening[name] + closing[name];
  return Object.fromEntries(Object.entries(cost).map(([name, total]) => [name, total / count]));
}

/** The costs at each of `counts`, after a round that warms the process up. */
exports.connections = async (meter, unread, counts) => {
  const read = await METERS[meter]();
  const env = { ...process.env, LD_PRELOAD: process.env.LD_PRELOAD?.replace(/\S*shim.so/, '') };
  const peer = fork(process.argv[1], [__filename, 'clients', '[]'], { env });
  const costs = [];
  for (const count of counts) costs.push(await hold(peer, read, count, unread));
  peer.disconnect();
  await once(peer, 'exit');
  return costs;
};

const SEARCHES = {
  readLine: (conn) => conn.readLine(),
  'readUntil a byte': (conn) => conn.readUntil(0x0a),
  'readUntil a sequence that keeps almost matching': (conn) => conn.readUntil('\r\r\r\n'),
  skipUntil: (conn) => conn.skipUntil('\r\n'),
};

/** Per byte, the cost of each search through each of `sizes` bytes that come one at a time. */
exports.searches = async (meter, sizes) => {
  const read = await METERS[meter]();
  const { BufDuplexer } = require('bufduplex');
  const costs = {};
  for (const [name, search] of Object.entries(SEARCHES)) {
    costs[name] = [];
    for (const size of sizes) {
      let fed = 0;
      const readInto = async (target) => ((target[0] = ++fed < size ? 0x0d : 0x0a), 1);
      const done = async () => {};
      const conn = new BufDuplexer(
        { readInto, writeSome: done, end: done, close: done, abort: done },
        { readerCapacity: 256 },
      );
      await read();
      await search(conn);
      const cost = await read();
      if (fed < size) throw new Error('The search ended early');
      costs[name].push(Object.fromEntries(Object.entries(cost).map(([kind, total]) => [kind, total / size])));
      conn.abort();
    }
  }
  return costs;
};
