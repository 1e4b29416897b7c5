import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { join as joinPath } from 'node:path';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';

import { connect, listen, serve } from 'bufduplex';

import { attached, dial, listenOnNode } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { drain, scratchDirectory } from '../support/peers';
import { until } from '../support/wait';
import { join, tlv, version2 } from './support';

const source = { host: '192.0.2.1', port: 56_324 };
const destination = { host: '198.51.100.2', port: 443 };
const LINE = 'PROXY TCP4 192.0.2.1 198.51.100.2 56324 443\r\n';
const BINARY = version2(0x21, 0x11, [192, 0, 2, 1, 198, 51, 100, 2, 0xdc, 0x04, 1, 187], tlv(2, 'a.example'));
const credentials = makeCertificate();
const trust = { ca: credentials.cert, servername: 'localhost' };

/** A server whose handler notes each connection's socket, and echoes its input. */
async function start(options = {}) {
  const [sockets, errors] = [[], []];
  const onError = (error) => errors.push(error);
  const at = options.path ? {} : { port: 0 };
  const server = await serve({ ...at, proxyProtocol: true, onError, ...options }, async (conn) => {
    sockets.push(conn.inner);
    await conn.write(await conn.readToEnd());
  });
  afterTest(() => server.close({ grace: 0 }));
  return { server, sockets, errors, address: server.address };
}

describe.each([
  [1, Buffer.from(LINE), { authority: undefined, tlvs: [] }],
  [2, BINARY, { authority: 'a.example', tlvs: [{ type: 2, value: Buffer.from('a.example') }] }],
])('a header of version %i', (version, header, fields) => {
  test.each([1, 65_536])('joined to the first data gives the addresses, with a ring of %i', async (readerCapacity) => {
    const { address, sockets } = await start({ readerCapacity });
    const client = await dial(address);
    const peer = { host: '127.0.0.1', port: client.localPort };
    expect(await text(client.end(join(header, 'data')))).toBe('data');
    const [{ remoteAddress, localAddress, proxyHeader }] = sockets;
    expect([remoteAddress, localAddress]).toEqual([source, destination]);
    expect(proxyHeader).toEqual({ version, source, destination, peer, ...fields });
  });

  test('reaches no handler until its last byte, and delays nobody else', async () => {
    const { server, address, sockets } = await start({ proxyProtocol: { timeout: 0 } });
    const slow = (await dial(address)).setNoDelay();
    for (const byte of header.subarray(0, -1)) await new Promise((sent) => slow.write(Buffer.of(byte), sent));
    expect(await text((await dial(address)).end(join(header, 'fast')))).toBe('fast');
    await until(() => server.connections === 1);
    expect(sockets).toHaveLength(1);
    expect(await text(slow.end(join(header.subarray(-1), 'slow')))).toBe('slow');
  });

  test('comes before TLS, on both sides', async () => {
    const { address, sockets } = await start({ tls: credentials });
    const plain = await dial(address);
    plain.write(header);
    expect(await text(tls.connect({ socket: plain, ...trust }).end('node'))).toBe('node');
    await using ours = await connect({ ...address, tls: trust, proxyProtocol: { source, destination, version } });
    await Promise.all([ours.write('ours'), ours.end()]);
    expect(String(await ours.readToEnd())).toBe('ours');
    const seen = sockets.map((it) => [it.encrypted, it.remoteAddress, it.localAddress, it.proxyHeader.version]);
    expect(seen).toEqual(Array(2).fill([true, source, destination, version]));
  });

  test('is what node:http sees through attach', async () => {
    const app = http.createServer(({ socket }, response) =>
      response.end(`<${[socket.remoteAddress, socket.remotePort, socket.localAddress, socket.localPort]}>`),
    );
    const client = await dial((await attached(app, { port: 0, proxyProtocol: true })).address);
    client.write(join(header, 'GET / HTTP/1.0\r\n\r\n'));
    expect(await text(client)).toContain('<192.0.2.1,56324,198.51.100.2,443>');
  });
});

test.each([
  ['UNKNOWN', 'PROXY UNKNOWN\r\n'],
  ['LOCAL', version2(0x20, 0)],
])("a health check with %s keeps the connection's own addresses", async (_, header) => {
  const { address, sockets } = await start();
  await text((await dial(address)).end(header));
  const [{ remoteAddress, localAddress, proxyHeader }] = sockets;
  expect([remoteAddress, localAddress, proxyHeader.source]).toEqual([proxyHeader.peer, address, undefined]);
});

test.each([
  ['ERR_INVALID_PROXY_HEADER', true, (client) => client.write('GET')],
  ['ERR_UNEXPECTED_EOF', true, (client) => client.end(BINARY.subarray(0, 20))],
  ['ETIMEDOUT', { timeout: 20 }, (client) => client.write('PROXY ')],
  ['ERR_UNTRUSTED_PROXY', { trusted: ['192.0.2.0/24'] }, (client) => client.write(LINE)],
])('after %s the peer is dropped, and gives its place to the next', async (code, proxyProtocol, misbehave) => {
  const { server, address, sockets, errors } = await start({ proxyProtocol, maxConnections: 1 });
  const clients = [0, 1].map(() => net.connect(address));
  clients.forEach(misbehave);
  await Promise.all(clients.map(drain));
  clients.forEach((client) => client.destroy());
  await until(() => errors.length === 2);
  expect([errors.map((error) => error.code), sockets, server.connections]).toEqual([[code, code], [], 0]);
});

test('without the option, a header is data', async () => {
  const { address, sockets } = await start({ proxyProtocol: false });
  expect(await text((await dial(address)).end(LINE))).toBe(LINE);
  expect([sockets[0].remoteAddress.host, sockets[0].proxyHeader]).toEqual(['127.0.0.1', undefined]);
});

test('a listener on a Unix socket passes over bad and silent peers, and closes them with itself', async () => {
  const listener = await listen({ path: joinPath(scratchDirectory(), 'socket'), proxyProtocol: { timeout: 0 } });
  const accepting = listener.accept();
  const [silent, bad] = [await dial(listener.address), await dial(listener.address)];
  await drain(bad.end('no header'));
  const paths = { source: { path: '/run/client.sock' }, destination: { path: '/run/front.sock' } };
  // The header leaves at once, since the server may be the first to speak.
  await using client = await connect({ ...listener.address, autoFlush: false, proxyProtocol: paths });
  await using conn = await accepting;
  expect(conn.inner.localAddress).toEqual(paths.destination);
  await Promise.all([listener.close(), drain(silent)]);
});

test('a closing server waits for a header that is on its way, but not for ever', async () => {
  const { server, address } = await start({ proxyProtocol: { timeout: 0 } });
  const [late, silent] = [await dial(address), await dial(address)];
  await until(() => server.connections === 2);
  const closing = server.close({ grace: Infinity });
  late.end(`${LINE}late`);
  expect(await text(late)).toBe('late');
  await Promise.all([closing, drain(silent)]);
});

test('connect sends the header before anything else', async () => {
  const server = net.createServer();
  const port = await listenOnNode(server);
  const [conn, [peer]] = await Promise.all([
    connect({ port, proxyProtocol: { source, destination, version: 1 } }),
    once(server, 'connection'),
  ]);
  void conn.write('data');
  expect((await Promise.all([text(peer), conn.close()]))[0]).toBe(`${LINE}data`);
});

test.each([
  [listen, 'yes', 'must be true or an object'],
  [listen, { trusted: '10.0.0.1' }, 'must be an array'],
  [listen, { trusted: ['10.0.0.0/40'] }, '10.0.0.0/40'],
  [listen, { timeout: -1 }, '"timeout"'],
  [listen, { source }, 'Unknown option "source"'],
  [connect, true, 'an object with "source" and "destination"'],
  [connect, { source }, 'of the same kind'],
  [connect, { source, destination: { path: '/a' } }, 'of the same kind'],
  [connect, { source: { host: 'a.example', port: 1 }, destination }, 'must be an IP address'],
  [connect, { source: { host: '::1' }, destination }, 'has a port that'],
  [connect, { source: { path: 'a'.repeat(109) }, destination: { path: '' } }, 'over 108 bytes'],
  [connect, { source, destination, version: 3 }, '"version"'],
])('bad option %# is named before any socket is opened', async (call, proxyProtocol, message) => {
  await expect(call({ path: joinPath(scratchDirectory(), 'socket'), proxyProtocol })).rejects.toThrow(message);
});
