import { Readable } from 'node:stream';

import { connect } from 'bufduplex';
import { HttpConnectionPool, httpHandler } from 'bufduplex/http';

import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { startNode } from '../support/peers';
import { failureOf, until } from '../support/wait';
import { inMemory, latch, ok, readHead, startNodeServer, startScripted, startServer } from './support';

/** A pool over TCP, with every connection that it has made. */
function poolWith(options = {}) {
  const conns = [];
  const pool = new HttpConnectionPool({
    connect: ({ host, port }, { signal }) => connect({ host, port, signal }).then((conn) => (conns.push(conn), conn)),
    ...options,
  });
  afterTest(() => pool.abort());
  const text = async (...args) => (await pool.request(...args)).body.text();
  return { pool, conns, text };
}

const echoTarget = ({ url }, response) => response.end(url);
const neverEnding = ({ url }, response) => (url === '/stall' ? response.write('part') : response.end('whole'));

test('the URL gives the origin, the Host and the target', async () => {
  const origins = [];
  const { text } = poolWith({
    connect(origin) {
      const [near, far] = inMemory();
      origins.push(Object.values(origin).join(' '));
      httpHandler(({ headers, target }) => ({ body: `${headers.get('host')} ${target}` }))(far).catch(() => {});
      return near;
    },
  });
  expect(await text('http://A.test/é b?c#d')).toBe('a.test /%C3%A9%20b?c');
  expect(await text(new URL('http://a.test:80'), { target: 'http://b.test/c' })).toBe('b.test http://b.test/c');
  expect(await text('https://a.test', { headers: { Host: 'c' } })).toBe('c /');
  expect(await text('http://[::1]:81')).toBe('[::1]:81 /');
  expect(origins).toEqual(['http: a.test 80', 'https: a.test 443', 'http: ::1 81']);
  for (const url of ['a.test', 'ftp://a.test', 'http://u:p@a.test', 'http://a.test/\r\n', undefined]) {
    expect((await failureOf(text(url))).message).toMatch(/^The URL must/);
  }
  expect(() => new HttpConnectionPool({})).toThrow(/"connect"/);
});

test('each origin has its limit, and connections are reused', async () => {
  const servers = [await startNodeServer(echoTarget), await startNodeServer(echoTarget)];
  const { pool, text } = poolWith({ maxPerOrigin: 3 });
  const targets = Array.from({ length: 60 }, (_none, index) => `/${index}`);
  const texts = Promise.all(targets.map((target, index) => text(servers[index % 2].url + target)));
  expect(pool.stats()).toEqual({ active: 6, idle: 0, waiting: 54 });
  expect(await texts).toEqual(targets);
  expect(servers.map(({ sockets }) => sockets.length)).toEqual([3, 3]);
  expect(pool.stats()).toEqual({ active: 0, idle: 6, waiting: 0 });
});

test('requests are served in the order they came, and a cancelled one leaves the line', async () => {
  const served = [];
  const { url } = await startNodeServer((request, response) => (served.push(request.url), response.end('x')));
  const { pool, text } = poolWith({ maxPerOrigin: 1 });
  const first = await pool.request(`${url}/1`);
  const [controller, body] = [new AbortController(), new Readable({ read() {} })];
  const waiting = [text(`${url}/2`)];
  const cancelled = pool.request(`${url}/never`, { method: 'POST', body }, { signal: controller.signal });
  waiting.push(text(`${url}/3`));
  controller.abort('enough');
  expect([await failureOf(cancelled), body.destroyed]).toEqual(['enough', true]);
  await first.body.text();
  await Promise.all([text(`${url}/4`), ...waiting]);
  expect(served).toEqual(['/1', '/2', '/3', '/4']);
});

test.each([
  ['discarded', (response) => response.discard()],
  ['disposed of', (response) => response[Symbol.asyncDispose]()],
  ['cancelled', ({ body }) => failureOf(body.text({ signal: AbortSignal.timeout(10) }))],
  [
    'left in a loop',
    async ({ body }) => {
      for await (const piece of body) return piece;
    },
  ],
])('a response that is %s frees its place', async (_how, drop) => {
  const { url } = await startNodeServer(neverEnding);
  const { pool, conns, text } = poolWith({ maxPerOrigin: 1 });
  await drop(await pool.request(`${url}/stall`));
  expect([await text(url), conns.length, conns[0].inner.fd]).toEqual(['whole', 2, -1]);
});

test('a discarded response that has arrived whole leaves its connection for reuse', async () => {
  const { url } = await startNodeServer(neverEnding);
  const { pool, conns, text } = poolWith({ maxPerOrigin: 1 });
  (await pool.request(url)).discard();
  expect([await text(url), conns.length]).toEqual(['whole', 1]);
});

test('an idle connection is closed after idleTimeout', async () => {
  const { pool, conns, text } = poolWith({ idleTimeout: 20 });
  await text((await startNodeServer(echoTarget)).url);
  await until(() => conns[0].inner.fd === -1);
  expect(pool.stats().idle).toBe(0);
});

test.each([
  ['closes', (socket) => socket.end()],
  ['resets', (socket) => socket.resetAndDestroy()],
  ['talks on', (socket) => socket.write('HTTP/1.1 408 Timeout\r\n\r\n')],
])('an idle connection that the server %s is dropped', async (_how, act) => {
  const { url, sockets } = await startNodeServer(echoTarget);
  const { conns, text } = poolWith({ idleTimeout: 0 });
  await text(url);
  act(sockets[0]);
  await until(() => conns[0].inner.fd === -1);
  expect(await text(url, { method: 'POST' })).toBe('/');
});

test.each([
  ['timeout=1, max=5', 1],
  ['max=5, Timeout = 0', 0],
])('a connection is given up before the server’s Keep-Alive: %s runs out', async (hint, idle) => {
  const { url } = await startServer(() => ({ headers: { 'Keep-Alive': hint } }));
  const { pool, conns } = poolWith({ idleTimeout: 0 });
  await pool.request(url);
  expect(pool.stats().idle).toBe(idle);
  await conns[0].closed;
});

test('a connection whose time ran out while the event loop was blocked is not used', async () => {
  const { url } = await startNodeServer(echoTarget);
  const { conns, text } = poolWith({ idleTimeout: 20 });
  await text(url);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);
  expect([await text(url, { method: 'POST' }), conns.length]).toEqual(['/', 2]);
});

test('empty lines after a response cost neither the connection nor the next response', async () => {
  let far;
  const { url } = await startScripted(async (conn) => {
    far = conn;
    do await conn.write(`${ok('a')}\r\n\n`);
    while (await readHead(conn));
  });
  const { conns, text } = poolWith();
  expect([await text(url), await text(url)]).toEqual(['a', 'a']);
  const before = conns[0].inner.bytesRead;
  await far.write('\r\n');
  await until(() => conns[0].inner.bytesRead > before);
  expect([await text(url, { method: 'POST' }), conns.length]).toEqual(['a', 1]);
});

test.each(['close', 'abort'])('the error after a server’s %s says whether the connection was reused', async (how) => {
  const { url } = await startScripted(async (conn, head) => {
    if (head.startsWith('GET')) await conn.write(ok()).then(() => readHead(conn));
    await conn[how]();
  });
  const { text } = poolWith();
  expect(await failureOf(text(url, { method: 'POST' }))).toMatchObject({ reusedSocket: false });
  await text(url);
  expect(await failureOf(text(url, { method: 'POST' }))).toMatchObject({ reusedSocket: true });
});

describe('when the server drops a request', () => {
  /** The outcome, and how often the server saw the request. */
  async function outcome(init, drop, { reused = true, drops = 1, options = {} } = {}) {
    let seen = 0;
    const { url } = await startNodeServer((request, response) => {
      if (request.url === '/drop' && ++seen <= drops) drop(request.socket);
      else request.pipe(response);
    });
    const { pool, text } = poolWith({ maxPerOrigin: 1, ...options });
    if (reused) await text(url);
    const result = await text(`${url}/drop`, init).catch(() => 'failed');
    await until(() => pool.stats().active === 0);
    return [result, seen];
  }
  const destroy = (socket) => socket.destroy();

  test('an idempotent, replayable one is sent once more', async () => {
    expect(await outcome({}, destroy)).toEqual(['', 2]);
    expect(await outcome({ method: 'PUT', body: 'x' }, (socket) => socket.resetAndDestroy())).toEqual(['x', 2]);
    expect(await outcome({ method: 'PUT', body: 'x', trailers: { A: 1 } }, destroy)).toEqual(['x', 2]);
    expect(await outcome({}, destroy, { drops: 2 })).toEqual(['failed', 2]);
  });

  test('no other is', async () => {
    expect(await outcome({ method: 'POST', body: 'x' }, destroy)).toEqual(['failed', 1]);
    expect(await outcome({ method: 'PUT', body: Readable.from(['x']) }, destroy)).toEqual(['failed', 1]);
    expect(await outcome({}, destroy, { reused: false })).toEqual(['failed', 1]);
    expect(await outcome({}, (socket) => socket.end('HTTP/1.1 2'))).toEqual(['failed', 1]);
    expect(await outcome({}, () => {}, { options: { headTimeout: 1000 } })).toEqual(['failed', 1]);
  });
});

test('a connect that fails passes its place on', async () => {
  const { pool, text } = poolWith({ maxPerOrigin: 1, connect: () => Promise.reject(new Error('no route')) });
  const errors = await Promise.all([1, 2, 3].map(() => failureOf(text('http://a.test'))));
  expect([errors.map(({ message }) => message), pool.stats().active]).toEqual([Array(3).fill('no route'), 0]);
});

test('an upgraded connection leaves the pool', async () => {
  const { url } = await startServer(async (_request, http) => {
    const tunnel = await http.upgrade();
    await tunnel.write(await tunnel.readToEnd());
  });
  const { pool } = poolWith({ maxPerOrigin: 1 });
  const open = async () => (await pool.request(url, { headers: { Upgrade: 'echo' } })).upgrade();
  const tunnels = [await open(), await open()];
  await pool.close();
  for (const tunnel of tunnels) {
    await Promise.all([tunnel.write('x'), tunnel.end()]);
    expect(String(await tunnel.readToEnd())).toBe('x');
  }
});

test('close releases every socket and fails whoever waits', async () => {
  const [idle, busy] = [await startNodeServer(echoTarget), await startNodeServer(neverEnding)];
  const { pool, conns, text } = poolWith({ maxPerOrigin: 1 });
  await text(idle.url);
  const { body } = await pool.request(`${busy.url}/stall`);
  const failures = [failureOf(body.text()), failureOf(text(busy.url))];
  await pool.close();
  expect(conns.map((conn) => conn.inner.fd)).toEqual([-1, -1]);
  failures.push(failureOf(text(idle.url)));
  expect((await Promise.all(failures)).map(({ code }) => code)).toEqual(Array(3).fill('ERR_CLOSED'));
});

test('a connection that is made after close is aborted', async () => {
  const [called, made] = [latch(), latch()];
  const { pool, text } = poolWith({ connect: (_origin, { signal }) => (called.open(signal), made.opened) });
  const failure = failureOf(text('http://a.test'));
  const signal = await called.opened;
  await pool.close();
  const [late] = inMemory();
  made.open(late);
  expect([signal.aborted, (await failure).code, (await late.closed).code]).toEqual([true, 'ERR_CLOSED', 'ERR_CLOSED']);
});

describe('in a process of its own', () => {
  const prelude = `
    const { connect } = require('bufduplex');
    const { startTls } = require('bufduplex/node');
    const pool = new (require('bufduplex/http').HttpConnectionPool)({
      maxPerOrigin: 1,
      idleTimeout: 600000,
      async connect({ protocol, host, port }) {
        const conn = await connect({ host, port });
        return protocol === 'https:' ? startTls(conn, { ca: process.env.CA, servername: 'localhost' }) : conn;
      },
    });
    const text = async (url) => (await pool.request(url)).body.text();`;

  test.each(['http', 'https'])('an idle %s connection lets it exit, and a busy one does not', async (protocol) => {
    const { key, cert } = await makeCertificate();
    const slow = (_request, response) => setTimeout(() => response.end('done'), 50);
    const { url, sockets } = await startNodeServer(slow, protocol === 'https' ? { key, cert } : undefined);
    const script = `${prelude} text('${url}').then(() => text('${url}')).then(console.log);`;
    const { line, exited } = startNode(['-e', script], { env: { CA: cert } });
    expect([await line(), await exited, sockets.length]).toEqual(['done', { code: 0, signal: null, stderr: '' }, 1]);
  });

  test('a response is not taken for dropped while a read of it waits', async () => {
    const waiting = [];
    const { url } = await startNodeServer((request, response) => {
      if (request.url === '/') response.flushHeaders();
      else waiting.forEach((first) => first.end('late'));
      waiting.push(response);
    });
    const script = `${prelude}
      const collected = new FinalizationRegistry(() => setImmediate(() => fetch('${url}/go')));
      setInterval(gc, 10).unref();
      pool.request('${url}')
        .then((response) => (collected.register(response), response.body.read()))
        .then((chunk) => console.log(String(chunk)));`;
    expect(await startNode(['--expose-gc', '-e', script]).line()).toBe('late');
  });

  test('a response that is dropped unread frees its place at garbage collection', async () => {
    const { url } = await startNodeServer(neverEnding);
    const script = `${prelude}
      setInterval(gc, 10).unref();
      pool.request('${url}/stall').then(() => text('${url}')).then(console.log);`;
    expect(await startNode(['--expose-gc', '-e', script]).line()).toBe('whole');
  });
});
