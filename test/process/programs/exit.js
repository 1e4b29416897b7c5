const { readdirSync } = require('node:fs');
const { setTimeout: sleep } = require('node:timers/promises');

const { BufDuplexer, connect, listen, memoryPair, relay, serve, socketPair } = require('bufduplex');

const { abortAll, codeOf, ignore, pass, tcpPair } = require('./support');

const HOUR = 3_600_000;
const TIMEOUTS = { idleTimeout: HOUR, halfOpenTimeout: HOUR, closeTimeout: HOUR };

exports.loadOnly = () => 'loaded';

exports.closeEverything = async () => {
  const echo = await serve({ port: 0, ...TIMEOUTS }, async (conn) => conn.write(await conn.readToEnd()));
  const proxy = await serve({ port: 0, ...TIMEOUTS }, async (conn) => relay(conn, await connect(echo.address)));
  const conn = await connect({ ...proxy.address, ...TIMEOUTS, connectTimeout: HOUR });
  conn.setReadDeadline(new Date(Date.now() + HOUR));
  conn.setWriteDeadline(new Date(Date.now() + HOUR));
  await conn.write(Buffer.alloc(8 << 20));
  await conn.end();
  // No call closes `conn`: both directions have ended.
  const { length } = await conn.readToEnd();
  await Promise.all([proxy.close({ grace: HOUR }), echo.close({ grace: HOUR })]);
  return length;
};

exports.failToConnect = async () => {
  const listener = await listen({ port: 0 });
  await listener.close();
  return codeOf(connect({ ...listener.address, connectTimeout: HOUR }));
};

exports.leaveAResetConnection = async () => {
  const [conn, peer] = await tcpPair(TIMEOUTS);
  peer.abort();
  return (await conn.closed).code;
};

exports.leaveAMemoryPair = () => pass(...memoryPair().map((side) => new BufDuplexer(side)), 'hello');

exports.unref = async () => {
  const [conn, peer] = (exports.kept = await tcpPair(TIMEOUTS));
  conn.setReadDeadline(new Date(Date.now() + HOUR));
  conn.setWriteDeadline(new Date(Date.now() + HOUR));
  conn.read().catch(ignore);
  conn.write(Buffer.alloc(32 << 20));
  for (const { inner } of [conn, peer, conn]) inner.unref();
  return 'unreferenced';
};

exports.unrefListeners = async () => {
  const [listener, server] = (exports.kept = [await listen({ port: 0 }), await serve({ port: 0 }, ignore)]);
  listener.unref().accept();
  server.unref();
  return 'unreferenced';
};

exports.unrefAfterWriting = async (address) => {
  const conn = (exports.kept = await connect(address));
  conn.inner.unref();
  conn.write('last words');
};

// The timer is unreferenced, so it fires only if something else holds the process.
async function isHeld() {
  await sleep(50, undefined, { ref: false });
  return 'held';
}

exports.holdByConnection = async () => {
  const pair = socketPair();
  pair[0].inner.unref();
  return isHeld().finally(() => abortAll(pair));
};

exports.holdByRef = async () => {
  const pair = socketPair();
  for (const { inner } of pair) inner.unref();
  pair[0].inner.ref();
  return isHeld().finally(() => abortAll(pair));
};

exports.holdByListener = async () => {
  const listener = await listen({ port: 0 });
  return isHeld().finally(() => listener.close());
};

exports.closeElsewhere = async (here, there) => {
  process.chdir(here);
  const first = await listen({ path: 'socket' });
  process.chdir(there);
  const second = await listen({ path: 'socket' });
  await first.close();
  const files = [readdirSync(here), readdirSync(there)];
  await second.close();
  return files;
};
