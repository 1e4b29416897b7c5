import { once } from 'node:events';
import { existsSync, statSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';

import { stats } from 'bufduplex';
import { attach, overrideListen } from 'bufduplex/node';

import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { scratchDirectory, startNode } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';
import { attached, dial, event, fetchWith, listenOnNode } from './support';

const identity = makeCertificate();
const HOST = '127.0.0.1';
const closed = (server) => new Promise((resolve) => server.close(resolve));

async function listening(server, options = undefined) {
  afterTest(() => server.close());
  await once(overrideListen(server, options).listen(0, HOST), 'listening');
  return { host: HOST, port: server.address().port };
}

/** What a program sees of one call of `listen`, and how many of our sockets a client then used. */
async function observe(wrap, makeArguments) {
  let sockets;
  const server = wrap(net.createServer((socket) => socket.end('hello')));
  server.prependListener('connection', () => (sockets = stats().sockets));
  const path = join(scratchDirectory(), 'socket');
  const shown = (address) => (address?.port ? { ...address, port: 'port' } : address && address === path);
  const seen: unknown[] = [];
  try {
    server.listen(...(await makeArguments(path)));
  } catch (error) {
    return { seen: ['threw', error.code] };
  }
  seen.push(shown(server.address()), server.listening);
  const error = await Promise.race([event(server, 'error'), event(server, 'listening')]);
  if (error)
    return { seen: [...seen, error.code, error.syscall, error.message.replace(/\d{4,}|\/.*/, ''), server.listening] };
  const address = server.address();
  seen.push(shown(address), existsSync(path) && statSync(path).mode);
  seen.push(await text(await dial(address.port ? { port: address.port } : { path }).then((client) => client.end())));
  await closed(server);
  return { seen: [...seen, existsSync(path)], sockets };
}

test.each<[string, (path: string) => unknown, boolean]>([
  ['no arguments', () => [], true],
  ['port 0', () => [0], true],
  ['a string, a host and a backlog', () => ['0', HOST, 16], true],
  ['options', () => [{ port: 0, host: HOST, exclusive: true }], true],
  ['a path', (path) => [path], true],
  ['a path with modes', (path) => [{ path, readableAll: true, writableAll: true }], true],
  ['a port in use', async () => [await listenOnNode(net.createServer()), HOST], false],
  ['a missing directory', (path) => [join(path, 'below')], false],
  ['a bad port', () => [70_000], false],
  ['a closed descriptor', () => [{ fd: 900_000 }], false],
])("listen() with %s is Node's", async (_title, makeArguments, serves) => {
  const node = await observe((server) => server, makeArguments);
  const ours = await observe(overrideListen, makeArguments);
  expect(ours.seen).toEqual(node.seen);
  expect([node.sockets, ours.sockets]).toEqual(serves ? [0, 1] : [undefined, undefined]);
  await until(() => stats().listeners + stats().sockets === 0);
});

test('a server can listen again, and its signal closes it', async () => {
  const server = overrideListen(http.createServer((_request, response) => response.end(`${stats().listeners}`)));
  for (let round = 0; round < 2; round++) {
    const stop = new AbortController();
    await once(server.listen({ host: HOST, port: 0, signal: stop.signal }), 'listening');
    const { body } = await fetchWith(http, { host: HOST, port: server.address().port, agent: false });
    stop.abort();
    await once(server, 'close');
    expect([String(body), stats().listeners]).toEqual(['1', 0]);
  }
});

test("the handle of one of Node's servers can be taken over, and given back", async () => {
  const first = net.createServer((socket) => socket.end('first'));
  const port = await listenOnNode(first);
  const second = overrideListen(net.createServer((socket) => socket.end(`second ${socket instanceof net.Socket}`)));
  await once(second.listen(first), 'listening');
  expect(await text(await dial({ port }))).toBe('second false');
  const third = net.createServer((socket) => socket.end(`third ${socket instanceof net.Socket}`));
  await once(third.listen(second), 'listening');
  expect([await text(await dial({ port })), stats().listeners]).toEqual(['third true', 0]);
});

describe.each([
  ['overrideListen', listening],
  ['attach', async (server, options) => (await attached(server, { port: 0, ...options })).address],
])('the options of %s', (_name, start) => {
  test('tls serves https, and the socket says so', async () => {
    const server = http.createServer(({ socket }: { socket }, response) => {
      const { encrypted, alpnProtocol, authorized, servername, remoteAddress } = socket;
      const { subject } = socket.getPeerCertificate();
      response.end(JSON.stringify([encrypted, alpnProtocol, authorized, servername, remoteAddress, subject.CN]));
    });
    const ALPNProtocols = ['http/1.1'];
    const address = await start(server, { tls: { ...identity, ca: identity.cert, requestCert: true, ALPNProtocols } });
    const request = {
      ...address,
      ...identity,
      ca: identity.cert,
      servername: 'localhost',
      ALPNProtocols,
      agent: false,
    };
    expect(JSON.parse((await fetchWith(https, request)).body)).toEqual([
      true,
      'http/1.1',
      true,
      'localhost',
      HOST,
      'test',
    ]);
  });

  test('under tls, an end without close_notify is an end, as in node:tls', async () => {
    const server = net.createServer();
    const raw = await dial(await start(server, { tls: identity }));
    const client = tls.connect({ socket: raw, ca: identity.cert }).on('error', () => {});
    const [[socket]] = await Promise.all([
      once(server, 'connection'),
      new Promise((done) => client.write('all', done)),
    ]);
    // A reply shows that the client has read all that was sent to it, so its close is no reset.
    socket.write('reply');
    await once(client, 'data');
    client.destroy();
    expect(await text(socket)).toBe('all');
  });

  test("Node's close() lets a handshake finish, and waits for its connection", async () => {
    const server = net.createServer((socket) => socket.end('served'));
    const raw = await dial(await start(server, { tls: identity }));
    await until(() => stats().sockets === 1);
    const closing = closed(server);
    expect(await isPending(closing)).toBe(true);
    expect(await text(tls.connect({ socket: raw, ca: identity.cert }))).toBe('served');
    await closing;
  });

  test('proxyProtocol sets the addresses, also under a server of node:tls', async () => {
    const server = tls.createServer(identity, (socket) => socket.end(`${socket.remoteAddress}:${socket.remotePort}`));
    const raw = await dial(await start(server, { proxyProtocol: true }));
    raw.write('PROXY TCP4 192.0.2.1 192.0.2.2 1234 443\r\n');
    expect(await text(tls.connect({ socket: raw, ca: identity.cert }))).toBe('192.0.2.1:1234');
  });

  test('a timeout closes a connection of a server of node:tls that has no listener for errors', async () => {
    const server = tls.createServer(identity);
    const raw = await dial(await start(server, { idleTimeout: 500 }));
    tls.connect({ socket: raw, ca: identity.cert }).on('error', () => {});
    const [socket] = await once(server, 'connection');
    await event(socket, 'close');
    expect(stats().sockets).toBe(0);
  });
});

test('bad arguments are refused by name', async () => {
  expect(() => overrideListen({} as net.Server)).toThrow('must be a net.Server');
  expect(() => overrideListen(net.createServer(), { port: 80 } as object)).toThrow('"port"');
  expect(() => overrideListen(net.createServer(), { tls: {} })).toThrow('"key"');
  expect(() => overrideListen(https.createServer(), { tls: identity })).toThrow('TLS of its own');
  expect((await failureOf(attach(https.createServer(), { port: 0, tls: identity }))).message).toContain(
    'TLS of its own',
  );
  const server = net.createServer();
  await listenOnNode(server);
  expect(() => overrideListen(server)).toThrow(expect.objectContaining({ code: 'ERR_SERVER_ALREADY_LISTEN' }));
});

test.each([
  [['--import', 'bufduplex/register'], {}, {}, 'false'],
  [['-r', 'bufduplex/register'], {}, {}, 'false'],
  [['-r', 'bufduplex/register'], { pauseOnConnect: true }, {}, 'true'],
  [['-r', 'bufduplex/register'], {}, { BUFDUPLEX_BACKEND: 'node' }, 'true'],
])("node %j, on a server with %j and %j gives sockets of Node's: %s", async (flags, options, env, expected) => {
  const code = `const net = require('node:net');
    const server = net.createServer(${JSON.stringify(options)}, (socket) => {
      console.log(socket instanceof net.Socket);
      socket.destroy();
    }).listen(0, '${HOST}', () => net.connect(server.unref().address().port, '${HOST}').resume());`;
  const { line, exited } = startNode([...flags, '-e', code], { env });
  expect([await line(), await exited]).toEqual([expected, { code: 0, signal: null, stderr: '' }]);
});
