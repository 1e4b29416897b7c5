import { once } from 'node:events';
import http from 'node:http';

import { relay } from 'bufduplex';
import { HttpServerConnection } from 'bufduplex/http';

import { connectedPair } from '../support/peers';
import { failureOf } from '../support/wait';
import { clientOf, get, ok, post, readHead, scriptedClient, startNodeServer, startServer } from './support';

const UPGRADE = 'Connection: keep-alive, Upgrade\r\nUpgrade: echo';
const SWITCHED = 'HTTP/1.1 101 Switching Protocols\r\nUpgrade: echo\r\nConnection: Upgrade\r\n\r\n';

test.each([
  ['Upgrade', get('/', `${UPGRADE}\r\n`), SWITCHED],
  ['Upgrade with a body', post(`${UPGRADE}\r\nContent-Length: 4`, 'body'), SWITCHED],
  ['CONNECT', 'CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n', 'HTTP/1.1 200 OK\r\n\r\n'],
])('a server hands back the duplexer after %s, and relay gets the bytes behind it', async (_name, request, head) => {
  const [[conn, peer], [upstream, far]] = [await connectedPair(), await connectedPair()];
  const server = new HttpServerConnection(conn);
  await peer.write(`${request}early`);
  expect((await server.readRequest()).wantsUpgrade).toBe(true);
  const tunnel = await server.upgrade();
  await server.close();
  expect(await server.readRequest()).toBeNull();
  const relaying = relay(tunnel, upstream);
  await Promise.all([peer.end(), far.write('back'), far.end()]);
  expect([String(await far.readToEnd()), String(await peer.readToEnd())]).toEqual(['early', `${head}back`]);
  expect((await relaying).aToB).toBe(5);
});

test.each([
  ['upgrade', { headers: { Upgrade: 'echo' } }, SWITCHED],
  ['connect', { method: 'CONNECT', target: 'b:1' }, 'HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n'],
])("a client hands back the duplexer after node:http's %s, with the bytes behind it", async (event, init, head) => {
  const server = await startNodeServer();
  server.server.on(event, (_request, socket) => (socket.write(`${head}early`), socket.pipe(socket)));
  const client = await clientOf(server);
  const response = await client.request(init);
  const tunnel = response.upgrade();
  expect(() => response.upgrade()).toThrow(/no connection to hand over/);
  await client.close();
  expect(await failureOf(client.request())).toMatchObject({ code: 'ERR_MOVED' });
  await Promise.all([tunnel.write(' late'), tunnel.end()]);
  expect(String(await tunnel.readToEnd())).toBe('early late');
});

test("node:http's client can upgrade with our server", async () => {
  const { url } = await startServer(async (_request, server) => void (await server.upgrade()).write('hello'));
  const request = http.get(url, { headers: { Connection: 'Upgrade', Upgrade: 'echo' } });
  const [response, socket, head] = await once(request, 'upgrade');
  expect([response.headers.upgrade, head + (await socket.toArray()).join('')]).toEqual(['echo', 'hello']);
});

test('an upgrade that is declined leaves the connection to HTTP', async () => {
  const client = await clientOf(await startServer(({ wantsUpgrade }) => ({ body: String(wantsUpgrade) })));
  expect(await (await client.request({ headers: { Upgrade: 'h2c' } })).body.text()).toBe('true');
  const response = await client.request();
  expect(await response.body.text()).toBe('false');
  expect(() => response.upgrade()).toThrow(expect.objectContaining({ code: 'ERR_HTTP_NOT_UPGRADED' }));
});

test('a tunnel that is discarded is closed', async () => {
  const { client, conn, peer } = await scriptedClient();
  await peer.write(SWITCHED);
  (await client.request({ headers: { Upgrade: 'echo' } })).discard();
  expect([await conn.closed, conn.inner.fd]).toEqual([undefined, -1]);
});

test('a server must choose among protocols, and answer CONNECT by upgrade()', async () => {
  const [conn, peer] = await connectedPair();
  const server = new HttpServerConnection(conn);
  await peer.write(`${get('/', `${UPGRADE}, other\r\n`)}CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n`);
  await server.readRequest();
  expect((await failureOf(server.upgrade())).message).toMatch(/needs an Upgrade header/);
  expect((await failureOf(server.upgrade({ status: 200 }))).message).toMatch(/must be 101/);
  await server.respond();
  expect((await readHead(peer)).replace(/Date.*\r\n/, '')).toBe(ok());
  await server.readRequest();
  expect((await failureOf(server.respond())).message).toMatch(/call upgrade\(\)/);
});
