import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { join } from 'node:path';
import { buffer, text } from 'node:stream/consumers';
import tls from 'node:tls';

import { adopt, attach } from 'bufduplex/node';
import express from 'express';

import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { countDescriptors } from '../support/descriptors';
import { drain, scratchDirectory, startNode } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';
import { attached, dial, digest, event, fetchWith } from './support';

const identity = makeCertificate();
const GET = 'GET / HTTP/1.1\r\nHost: test\r\n\r\n';
const hello = (_request, response) => response.end('hello');

describe.each([
  ['http', http, (options, handler) => http.createServer(options, handler), dial],
  [
    'https',
    https,
    (options, handler) => https.createServer({ ...identity, ...options }, handler),
    async (address) => tls.connect({ socket: await dial(address), ca: identity.cert }).on('error', () => {}),
  ],
])('an %s server', (_name, client, createServer, open) => {
  const fetch = (ours, options = {}, body = undefined) =>
    fetchWith(client, { ...ours.address, ca: identity.cert, agent: false, ...options }, body);

  test('echoes a large body', async () => {
    const ours = await attached(createServer({}, (request, response) => request.pipe(response)));
    const data = randomBytes(6 << 20);
    expect(digest((await fetch(ours, { method: 'POST' }, data)).body)).toBe(digest(data));
    await until(() => ours.connections === 0);
  });

  test('knows both addresses', async () => {
    const server = createServer({}, ({ socket }, response) => {
      socket.setNoDelay(false).setKeepAlive(true, 2000).unref().ref();
      response.end(JSON.stringify([socket.remoteAddress, socket.remotePort, socket.address()]));
    });
    const ours = await attached(server);
    const { body, localPort } = await fetch(ours);
    const address = { address: '127.0.0.1', family: 'IPv4', port: ours.address.port };
    expect(JSON.parse(body)).toEqual(['127.0.0.1', localPort, address]);
    expect([server.address(), server.listening]).toEqual([address, true]);
  });

  test('answers pipelined requests in order, though the client reads late', async () => {
    const ours = await attached(createServer({}, ({ url }, response) => response.end(url.padEnd(40_000, '.'))));
    const socket = await open(ours.address);
    const paths = Array.from({ length: 300 }, (_, index) => `/n${index}`);
    const last = 'GET /n HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n';
    socket.write(paths.map((path) => GET.replace('/', path)).join('') + last);
    await once(socket, 'readable');
    expect((await text(socket)).match(/\/n\d+/g)).toEqual(paths);
  });

  test.each([
    ['header', { headersTimeout: 30, requestTimeout: 0 }, 'GET / HTTP/1.1\r\nHost: te'],
    [
      'request',
      { headersTimeout: 0, requestTimeout: 30 },
      'PUT / HTTP/1.1\r\nHost: test\r\nContent-Length: 9\r\n\r\nhalf',
    ],
  ])('fires its %s timeout, and frees the descriptor of a client that stays open', async (_, timeouts, sent) => {
    const server = createServer({ connectionsCheckingInterval: 10, ...timeouts }, (request) => request.resume());
    const ours = await attached(server);
    const before = countDescriptors();
    const socket = await open(ours.address);
    socket.write(sent);
    expect(String((await drain(socket)).bytes)).toMatch(/^HTTP\/1.1 408 /);
    await until(() => ours.connections === 0 && countDescriptors() <= before + 1);
  });

  test('fires its keep-alive timeout', async () => {
    const ours = await attached(createServer({ keepAliveTimeout: 10 }, hello));
    const socket = await open(ours.address);
    socket.write(GET);
    expect(String((await drain(socket)).bytes)).toMatch(/keep-alive[^]*hello$/);
    await until(() => ours.connections === 0);
  });

  test('fires its socket timeout', async () => {
    const server = createServer({}, () => {}).setTimeout(20);
    const socket = await open((await attached(server)).address);
    socket.write(GET);
    await once(server, 'timeout');
  });

  test('sees a client that resets in the middle of a request', async () => {
    const server = createServer({});
    const ours = await attached(server);
    const raw = await dial(ours.address);
    const socket = client === http ? raw : tls.connect({ socket: raw, ca: identity.cert }).on('error', () => {});
    socket.write(GET);
    const [, response] = await once(server, 'request');
    raw.resetAndDestroy();
    await once(response, 'close');
    await until(() => ours.connections === 0);
  });

  test('close() stops accepting, closes idle connections and waits for a busy one', async () => {
    const server = createServer({ keepAliveTimeout: 0 });
    const ours = await attached(server);
    const [idle, busy] = [await open(ours.address), await open(ours.address)];
    idle.write(GET);
    hello(...(await once(server, 'request')));
    await once(idle, 'readable');
    busy.write(GET);
    const [, response] = await once(server, 'request');

    const closed = new Promise((resolve) => server.close(resolve));
    expect([server.listening, server.address()]).toEqual([false, null]);
    expect(await failureOf(dial(ours.address))).toMatchObject({ code: 'ECONNREFUSED' });
    expect(await text(idle)).toMatch(/hello$/);
    expect(await isPending(closed)).toBe(true);
    response.setHeader('Connection', 'close').end('late');
    expect(await text(busy)).toMatch(/late$/);
    expect(await closed).toBeUndefined();
  });

  test('our close() closes it too, and aborts what outlasts the grace', async () => {
    const server = createServer({});
    const ours = await attached(server);
    const socket = await open(ours.address);
    socket.write(GET);
    const [, response] = await once(server, 'request');
    const events = Promise.all([once(server, 'close'), once(response, 'close')]);
    const received = drain(socket);
    await ours.close({ grace: 10 });
    await events;
    expect([server.listening, ours.connections, (await received).error?.code]).toEqual([false, 0, 'ECONNRESET']);
  });
});

test('an Express app parses a body and knows its client', async () => {
  const app = express().post('/sum', express.json(), ({ body, ip }, response) => response.json([ip, body.a + body.b]));
  const ours = await attached(http.createServer(app));
  const request = { ...ours.address, agent: false, method: 'POST', path: '/sum' };
  const { body } = await fetchWith(
    http,
    { ...request, headers: { 'Content-Type': 'application/json' } },
    '{"a":1,"b":2}',
  );
  expect(JSON.parse(body)).toEqual(['127.0.0.1', 3]);
});

test.each([
  ['speaks no TLS', GET, /^ERR_SSL_/, 120_000],
  ['says nothing', '', /^ERR_TLS_HANDSHAKE_TIMEOUT$/, 20],
])('an HTTPS server drops a client that %s', async (_, sent, code, handshakeTimeout) => {
  const server = https.createServer({ ...identity, handshakeTimeout }, hello);
  const ours = await attached(server);
  const failed = new Promise((resolve) => server.prependOnceListener('tlsClientError', (error) => resolve(error.code)));
  (await dial(ours.address)).write(sent);
  expect(await failed).toMatch(code);
  await until(() => ours.connections === 0);
});

describe('a tls.Server', () => {
  test.each([false, true])(
    'keeps input for a late reader after both ends, with allowHalfOpen %p',
    async (allowHalfOpen) => {
      const server = tls.createServer({ ...identity, allowHalfOpen });
      const ours = await attached(server);
      const client = tls.connect({ socket: await dial(ours.address), ca: identity.cert }).end('kept');
      const [socket] = await once(server, 'secureConnection');
      socket.end('reply');
      expect(await text(client)).toBe('reply');
      await until(() => ours.connections === 0);
      expect([await text(socket), socket.allowHalfOpen]).toEqual(['kept', allowHalfOpen]);
    },
  );

  test('can answer a client that has ended, once it has read', async () => {
    const server = tls.createServer(identity);
    const ours = await attached(server);
    const ended = once(server, 'connection').then(([raw]) => once(raw, 'end'));
    const client = tls.connect({ socket: await dial(ours.address), ca: identity.cert }).end('question');
    const [[socket]] = await Promise.all([once(server, 'secureConnection'), ended]);
    await new Promise(setImmediate);
    socket.pipe(socket);
    expect(await text(client)).toBe('question');
  });

  test('drops a client that ends before the handshake', async () => {
    const server = tls.createServer(identity);
    const ours = await attached(server);
    (await dial(ours.address)).end();
    await once(server, 'tlsClientError');
    await until(() => ours.connections === 0);
  });
});

describe('a net.Server', () => {
  describe.each([
    ['its stream', (socket) => socket],
    ['an adopted connection', adopt],
  ])('keeps input for a late reader of %s', (_name, take) => {
    test.each([
      ['end', undefined],
      ['resetAndDestroy', 'ECONNRESET'],
    ])("after the client's %s() has released the descriptor", async (method, code) => {
      const server = net.createServer({ allowHalfOpen: true, pauseOnConnect: true });
      const ours = await attached(server);
      const [client, [socket]] = await Promise.all([dial(ours.address), once(server, 'connection')]);
      const taken = await take(socket);
      if (method === 'end') await taken.end();
      const data = randomBytes(30_000);
      await new Promise((resolve) => client.write(data, resolve));
      client[method]();
      await until(() => ours.connections === 0);
      const chunks = [];
      const read = async () => {
        for await (const chunk of taken) chunks.push(chunk);
      };
      expect(await read().catch((error) => error.code)).toBe(code);
      expect(digest(Buffer.concat(chunks))).toBe(digest(data));
    });
  });

  test('listens on a Unix socket, and keeps allowHalfOpen', async () => {
    const path = join(scratchDirectory(), 'socket');
    const server = net.createServer({ allowHalfOpen: true }, async (socket) => {
      const { bytes } = await drain(socket);
      setImmediate(() => socket.end(`${bytes} to you`));
    });
    await attached(server, { path });
    expect(server.address()).toBe(path);
    expect(await text((await dial({ path })).end('hello'))).toBe('hello to you');
  });

  test('ends with its client by default, and keeps pauseOnConnect', async () => {
    const server = net.createServer({ pauseOnConnect: true });
    const ours = await attached(server);
    const [client, [socket]] = await Promise.all([dial(ours.address), once(server, 'connection')]);
    expect([socket.isPaused(), socket.server]).toEqual([true, server]);
    const closed = event(socket, 'close');
    client.end('x');
    socket.resume();
    expect([await buffer(client), await closed, socket.bytesRead]).toEqual([Buffer.alloc(0), false, 1]);
  });

  test('counts its connections, and drops those past maxConnections', async () => {
    const server = Object.assign(net.createServer(), { maxConnections: 1 });
    const ours = await attached(server);
    await Promise.all([dial(ours.address), once(server, 'connection')]);
    const [extra, [dropped]] = await Promise.all([dial(ours.address), once(server, 'drop')]);
    expect(dropped).toMatchObject({ remotePort: extra.localPort, localPort: ours.address.port });
    expect(await text(extra)).toBe('');
    expect(await new Promise((resolve) => server.getConnections((_error, count) => resolve(count)))).toBe(1);
  });

  test('keeps its blockList', async () => {
    const blockList = new net.BlockList();
    blockList.addAddress('127.0.0.1');
    const server = net.createServer((socket) => socket.end('let in'));
    const ours = await attached(Object.assign(server, { blockList }));
    expect(await text(await dial(ours.address))).toBe('');
  });

  test('a connection listener that throws loses only its own connection', async () => {
    const errors = [];
    const server = net.createServer(() => {
      throw new Error('mine');
    });
    const ours = await attached(server, { port: 0, onError: (error) => errors.push(error.message) });
    const client = net.connect(ours.address);
    expect((await drain(client)).error).toMatchObject({ code: 'ECONNRESET' });
    await new Promise((resolve) => server.close(resolve));
    expect(errors).toEqual(['mine']);
  });

  test('unref() lets the process exit', async () => {
    const code = `const server = require('node:net').createServer();
      require('bufduplex/node').attach(server, { port: 0 }).then(() => server.unref());`;
    expect(await startNode(['-e', code]).exited).toEqual({ code: 0, signal: null, stderr: '' });
  });
});

test('a failed attach leaves the server usable, and so does a close', async () => {
  const taken = await attached(net.createServer());
  const server = http.createServer(hello);
  expect(await failureOf(attach(server, taken.address))).toMatchObject({ code: 'EADDRINUSE' });
  expect((await failureOf(attach(server, { prot: 0 }))).message).toContain('"prot"');
  expect((await failureOf(attach(express(), { port: 0 }))).message).toContain('http.createServer(app)');

  const first = await attached(server);
  expect(await failureOf(attach(server, { port: 0 }))).toMatchObject({ code: 'ERR_SERVER_ALREADY_LISTEN' });
  expect((await failureOf(first.close({ grace: -1 }))).message).toContain('"grace"');
  expect(server.listening).toBe(true);
  await first.close();
  const second = await attached(server);
  await first.close();
  expect(String((await fetchWith(http, { ...second.address, agent: false })).body)).toBe('hello');
});

test('of two attaches at once, one fails and leaves no listener', async () => {
  const server = net.createServer();
  afterTest(() => server.close());
  const outcomes = await Promise.allSettled([attach(server, { port: 0 }), attach(server, { port: 0 })]);
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual([undefined, 'ERR_SERVER_ALREADY_LISTEN']);
});
