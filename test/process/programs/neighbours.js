// What else a process may hold: fake timers, a second copy of the package, a child that shares a socket.
const { spawnSync } = require('node:child_process');
const { mock } = require('node:test');

const FAKES = {
  'node:test': () => (mock.timers.enable(), () => mock.timers.reset()),
  sinon: () => require('@sinonjs/fake-timers').install().uninstall,
};

/** Echoes a line through a relay and through memory, and closes everything in order. */
async function exchange() {
  const { BufDuplexer, connect, memoryPair, relay, serve } = require('bufduplex');
  const echo = await serve({ port: 0 }, async (conn) => conn.write(await conn.readToEnd()));
  const proxy = await serve({ port: 0 }, async (conn) => relay(conn, await connect(echo.address)));
  const conn = await connect(proxy.address);
  const [near, far] = memoryPair().map((transport) => new BufDuplexer(transport));
  await conn.write(Buffer.alloc(4 << 20));
  await conn.end();
  await near.write(`${(await conn.readToEnd()).length}\n`);
  const line = await far.readLine();
  await Promise.all([conn.close(), near.close(), far.close(), proxy.close(), echo.close()]);
  return Number(line);
}

exports.fakeTimers = async (name, loadFirst) => {
  if (loadFirst) require('bufduplex');
  const restore = FAKES[name]();
  const during = await exchange();
  restore();
  return [during, await exchange()];
};

/** The first copy's connect ends just before the loop would sleep, and starts the second's. Nothing else wakes it. */
exports.twoCopies = async (port) => {
  const copies = [1, 2].map(() => {
    for (const path of Object.keys(require.cache)) if (path.includes('/dist/')) delete require.cache[path];
    return require('bufduplex');
  });
  const conns = [];
  while (conns.length < 6) {
    const conn = await copies[conns.length % 2].connect({ port, connectTimeout: 0 });
    // A socket that nobody reads would be probed, which wakes the loop too.
    conn.read().catch(() => {});
    conns.push(conn);
  }
  for (const conn of conns) conn.abort();
  return conns.length;
};

/** A child that is given a socket as its output clears O_NONBLOCK on it. A blocked thread could not read the far end. */
exports.sharedSocket = async (shared) => {
  const { relay } = require('bufduplex');
  const { tcpPair } = require('./support');
  const [[producer, source], [sink, consumer]] = [await tcpPair(), await tcpPair()];
  const relaying = relay(source, sink);
  const size = 32 << 20;
  const writing = Promise.all([producer.write(Buffer.alloc(size)), producer.end()]);
  const first = await consumer.readExact(1 << 20);
  spawnSync('true', { stdio: ['ignore', { source, sink }[shared].inner.fd, 'ignore'] });
  const rest = await consumer.readToEnd();
  await Promise.all([writing, consumer.close(), relaying]);
  return first.length + rest.length === size;
};

exports.sharedSocketWithFile = async () => {
  const { tcpPair } = require('./support');
  const [sink, consumer] = await tcpPair();
  const size = 16 << 20;
  sink.inner.setSendBufferSize(64 << 10);
  const sending = sink.sendFile(process.execPath, { length: size });
  spawnSync('true', { stdio: ['ignore', sink.inner.fd, 'ignore'] });
  const [bytes] = await Promise.all([consumer.readExact(size), sending]);
  await Promise.all([sink.close(), consumer.close()]);
  return bytes.equals(require('node:fs').readFileSync(process.execPath).subarray(0, size));
};

exports.pipesOfStalledRelays = async () => {
  const { relay, stats } = require('bufduplex');
  const { abortAll, ignore, tcpPair } = require('./support');
  const { setTimeout: sleep } = require('node:timers/promises');
  const data = Buffer.alloc(32 << 20);
  const conns = [];
  for (let count = 0; count < 8; count++) {
    const [[producer, source], [sink, consumer]] = [await tcpPair(), await tcpPair()];
    relay(source, sink).catch(ignore);
    producer.write(data);
    conns.push(producer, source, sink, consumer);
    while (source.inner.bytesRead < 1 << 20 || source.inner.bytesRead === sink.inner.bytesWritten) await sleep(5);
  }
  const { pipes } = stats();
  abortAll(conns);
  return pipes;
};
