// Uses each part of the API that needs a socket, on whatever runtime and back end this is. It needs key.pem and
// cert.pem, for localhost.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { getSystemErrorName } from 'node:util';

import { backend, BufDuplexer, connect, copy, listen, memoryPair, relay, serve, socketPair, stats } from 'bufduplex';
import { attach } from 'bufduplex/node';

const identity = { key: readFileSync('key.pem'), cert: readFileSync('cert.pem') };
const trust = { ca: identity.cert, servername: 'localhost' };
const DATA = randomBytes(1 << 20);

/** Runs `use` on the address of a server, and closes that. */
async function withServer(options, handler, use) {
  const server = await serve({ ...(!options.path && { port: 0 }), ...options }, handler);
  await use(server.address);
  await server.close();
}

async function checkEcho(conn) {
  const [received] = await Promise.all([conn.readToEnd(), conn.write(DATA).then(() => conn.end())]);
  assert(received.equals(DATA), `${received.length} bytes came back`);
  await conn.close();
}

const echo = (conn) => copy(conn, conn);

async function checkFailure(promise, code) {
  const error = await promise.then(assert.fail, (reason) => reason);
  assert.deepEqual([error.code, getSystemErrorName(error.errno)], [code, code]);
}

const checks = {
  tcp: () => withServer({}, echo, async (address) => checkEcho(await connect(address))),

  /** With no half-close, which a named pipe lacks. */
  path() {
    const path = process.platform === 'win32' ? `\\\\.\\pipe\\tour-${process.pid}` : `tour-${process.pid}.sock`;
    return withServer({ path }, echo, async () => {
      const conn = await connect({ path });
      await conn.write('there and back\n');
      assert.equal(await conn.readLine(), 'there and back');
      await conn.close();
    });
  },

  async pair() {
    const [near, far] = socketPair();
    await Promise.all([checkEcho(near), echo(far).then(() => far.close())]);
  },

  terminatingRelay: () =>
    withServer({}, echo, (origin) =>
      withServer(
        { tls: identity },
        async (client) => relay(client, await connect(origin)),
        async (address) => {
          // With no half-close, which Bun's TLS lacks.
          const conn = await connect({ ...address, tls: trust });
          const [received] = await Promise.all([conn.readExact(DATA.length), conn.write(DATA)]);
          assert(received.equals(DATA));
          await conn.close();
        },
      ),
    ),

  async tlsHalfClose() {
    let reply;
    const answer = async (conn) => {
      await conn.readToEnd();
      reply = await conn
        .write('reply')
        .then(() => conn.end())
        .catch((error) => error.message);
    };
    await withServer({ tls: identity, onError() {} }, answer, async (address) => {
      const conn = await connect({ ...address, tls: trust });
      await conn.end();
      assert.equal(String(await conn.readToEnd()), process.versions.bun ? '' : 'reply');
      await conn.close();
    });
    if (process.versions.bun) assert.match(reply, /Bun's TLS cannot send/);
  },

  proxyProtocol: () =>
    withServer(
      { proxyProtocol: true },
      (conn) => conn.write(`${conn.inner.remoteAddress.host}\n`),
      async (address) => {
        const proxyProtocol = { source: { host: '192.0.2.1', port: 1 }, destination: { host: '192.0.2.2', port: 2 } };
        const conn = await connect({ ...address, proxyProtocol });
        assert.equal(await conn.readLine(), '192.0.2.1');
        await conn.close();
      },
    ),

  sendFile() {
    writeFileSync('tour.bin', DATA);
    return withServer(
      {},
      (conn) => conn.sendFile('tour.bin'),
      async (address) => {
        const conn = await connect(address);
        assert((await conn.readToEnd()).equals(DATA));
        await conn.close();
      },
    );
  },

  async attach() {
    for (const secure of [false, true]) {
      const app = createServer((request, response) => response.end(`from ${request.socket.remoteAddress}`));
      const server = await attach(app, { port: 0, ...(secure && { tls: identity }) });
      const conn = await connect({ ...server.address, ...(secure && { tls: trust }) });
      await conn.write('GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n');
      assert.match(String(await conn.readToEnd()), /^HTTP\/1.1 200 .*from 127.0.0.1/s);
      await conn.close();
      assert.deepEqual([app.listening, app.address().port], [true, server.address.port]);
      await Promise.all([once(app, 'close'), secure ? server.close() : app.close()]);
      assert.equal(app.listening, false);
    }
  },

  async errors() {
    const listener = await listen({ port: 0 });
    const { address } = listener;
    const quiet = await connect({ ...address, idleTimeout: 10 });
    await checkFailure(quiet.read(), 'ETIMEDOUT');
    await checkFailure(listen(address), 'EADDRINUSE');
    await listener.close();
    await checkFailure(connect(address), 'ECONNREFUSED');

    const [closing, writing] = memoryPair();
    await closing.close();
    await checkFailure(writing.writeSome([DATA]), 'EPIPE');
    const [aborting, reading] = memoryPair().map((transport) => new BufDuplexer(transport));
    aborting.abort();
    await checkFailure(reading.read(), 'ECONNRESET');
  },
};

for (const [name, check] of Object.entries(checks)) {
  const limit = setTimeout(() => assert.fail(`The check "${name}" hangs`), 60_000);
  await check().catch((cause) => assert.fail(new Error(`The check "${name}" failed`, { cause })));
  clearTimeout(limit);
}
const { sockets, listeners } = stats();
assert.deepEqual({ sockets, listeners }, { sockets: 0, listeners: 0 });
console.log(JSON.stringify({ backend: backend() }));
