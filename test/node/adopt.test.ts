import { randomBytes } from 'node:crypto';
import dgram from 'node:dgram';
import { once } from 'node:events';
import { closeSync, fstatSync, openSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';

import { BufDuplexer } from 'bufduplex';
import { adopt, startTls, toNodeStream } from 'bufduplex/node';

import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { connectedPair, drain, withNodePeer } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';
import { attached, dial, digest, fill, listenOnNode, netPair } from './support';

async function adopted(socket, options = undefined) {
  const conn = await adopt(socket, options);
  afterTest(() => conn.abort());
  return conn;
}

async function streamPair() {
  const [conn, peer] = await withNodePeer();
  return [toNodeStream(conn), peer];
}

describe.each([
  ['a net.Socket', netPair, listenOnNode],
  ['one of our streams', streamPair, async (server) => (await attached(server)).address.port],
])('%s', (_name, makePair, listen) => {
  test.each([
    ['upgrade', 'GET / HTTP/1.1\r\nHost: test\r\nConnection: Upgrade\r\nUpgrade: raw\r\n\r\n'],
    ['connect', 'CONNECT test:1 HTTP/1.1\r\nHost: test\r\n\r\n'],
  ])('in an %s handler gives every byte once, at once or after a wait', async (name, request) => {
    const server = http.createServer().on(name, async ({ socket: { remotePort } }, socket, head) => {
      if (remotePort === late.localPort) await until(() => socket.readableLength > 0);
      socket.write('first,');
      const conn = await adopted(socket, { head });
      await conn.write(digest(await conn.readToEnd()));
      await conn.end();
    });
    const port = await listen(server);
    const [prompt, late] = [await dial({ port }), await dial({ port })];
    const data = randomBytes(2 << 20);
    for (const client of [prompt, late]) {
      client.end(Buffer.concat([Buffer.from(request), data]));
      expect(await text(client)).toBe(`first,${digest(data)}`);
    }
  });

  test('that is flowing loses and repeats nothing', async () => {
    const [socket, peer] = await makePair();
    const data = randomBytes(4 << 20);
    const seen = [];
    peer.end(data);
    await once(
      socket.on('data', (chunk) => seen.push(chunk)),
      'data',
    );
    socket.write('earlier');
    const conn = await adopted(socket);
    expect(digest(Buffer.concat([...seen, await conn.readToEnd()]))).toBe(digest(data));
  });

  test('that is waiting for input is destroyed, and its descriptor goes with the connection', async () => {
    const [socket, peer] = await makePair();
    await isPending(once(socket, 'data'));
    const conn = await adopted(socket, { head: Buffer.from('head,') });
    const held = trackSocket(conn);
    peer.write('rest\n');
    expect([await conn.readLine(), socket.destroyed]).toEqual(['head,rest', true]);
    await conn.close();
    expect([await text(peer), held()]).toEqual(['', false]);
  });

  test('sends its queued and corked output first', async () => {
    const [socket, peer] = await makePair();
    await fill(socket);
    socket.cork();
    socket.write('corked,');
    const size = socket.bytesWritten;
    const adopting = adopted(socket);
    expect(await isPending(adopting)).toBe(true);
    const received = drain(peer);
    const conn = await adopting;
    await conn.write('ours');
    await conn.end();
    expect(String((await received).bytes.subarray(size - 7))).toBe('corked,ours');
  });

  test('stays half-closed, either way round', async () => {
    const [ended, first] = await makePair();
    const reading = await adopted(ended.end('all'));
    first.end(await text(first.iterator({ destroyOnReturn: false })));
    expect([String(await reading.readToEnd()), await reading.closed]).toEqual(['all', undefined]);

    const [drained, second] = await makePair();
    second.end();
    await once(drained.resume(), 'end');
    const writing = await adopted(drained);
    expect(await writing.read()).toBeNull();
    await writing.write('reply');
    await writing.close();
    expect(await text(second)).toBe('reply');
  });

  test('takes the connection options', async () => {
    const [socket] = await makePair();
    const conn = await adopted(socket, { idleTimeout: 20, readerCapacity: 99, noDelay: false });
    expect([conn.readerCapacity, (await conn.closed).code]).toEqual([99, 'ETIMEDOUT']);
  });

  test('is left as it was by a bad option or a cancellation', async () => {
    const [socket, peer] = await makePair();
    const input = drain(socket);
    expect((await failureOf(adopt(socket, { head: 'text' }))).message).toContain('"head"');
    expect((await failureOf(adopt(socket, { haed: Buffer.alloc(1) }))).message).toContain('"haed"');
    await fill(socket);
    peer.end('still here');
    expect((await failureOf(adopt(socket, { signal: AbortSignal.timeout(20) }))).name).toBe('TimeoutError');
    expect(String((await input).bytes)).toBe('still here');
    socket.end();
    expect((await drain(peer)).bytes.length).toBe(socket.bytesWritten);
  });

  test('that is reset while its output waits rejects with the reset', async () => {
    const [socket, peer] = await makePair();
    await fill(socket);
    const adopting = adopt(socket);
    peer.resetAndDestroy();
    expect((await failureOf(adopting)).code).toMatch(/^(ECONNRESET|EPIPE)$/);
  });

  test('is refused if it is closed, adopted already, or decodes its input', async () => {
    const [socket] = await makePair();
    const [first, second] = await Promise.allSettled([adopted(socket), adopted(socket)]);
    expect([first.status, second.reason.code]).toEqual(['fulfilled', 'ERR_CLOSED']);

    const [decoding, peer] = await makePair();
    expect((await failureOf(adopt(decoding.setEncoding('utf8')))).message).toContain('utf8');
    peer.write('é');
    expect(await once(decoding, 'data')).toEqual(['é']);
    expect((await failureOf(adopt(decoding.destroy()))).message).toContain('closed');
  });
});

test('a socket adopted from an attached server outlives intoInner()', async () => {
  const server = net.createServer();
  const ours = await attached(server);
  const [client, [stream]] = await Promise.all([dial(ours.address), once(server, 'connection')]);
  const { inner } = await (await adopt(stream)).intoInner();
  await new Promise(setImmediate);
  const conn = new BufDuplexer(inner);
  await conn.write('still open');
  await conn.end();
  expect(await text(client)).toBe('still open');
  await conn.close();
  await until(() => ours.connections === 0);
});

test('a net.Socket that is still connecting is waited for, and one that never began is refused', async () => {
  const port = await listenOnNode(net.createServer((socket) => socket.end('hello')));
  expect(String(await (await adopted(net.connect(port, '127.0.0.1'))).readToEnd())).toBe('hello');
  expect(await failureOf(adopt(new net.Socket()))).toMatchObject({ code: 'ERR_NOT_ADOPTABLE' });
});

test('a TLS socket is refused and goes on working', async () => {
  const identity = makeCertificate();
  const [near, far] = await connectedPair();
  const client = tls.connect({ socket: toNodeStream(near), ca: identity.cert });
  const server = toNodeStream(await startTls(far, { isServer: true, ...identity }));
  for (const socket of [client, server]) {
    expect(await failureOf(adopt(socket))).toMatchObject({
      code: 'ERR_NOT_ADOPTABLE',
      message: expect.stringContaining('TLS'),
    });
  }
  server.end('intact');
  expect(await text(client)).toBe('intact');
});

test('a descriptor is duplicated, and its number stays with the caller', async () => {
  const [socket, peer] = await netPair({ pauseOnConnect: true });
  const { fd } = socket._handle;
  const conn = await adopted(fd, { head: Buffer.from('a') });
  peer.write('b');
  expect(String(await conn.readExact(2))).toBe('ab');
  await conn.close();
  expect([await text(peer), fstatSync(fd).isSocket()]).toEqual(['', true]);
});

test('a descriptor that is no connected stream socket is refused and left open', async () => {
  const file = openSync(__filename, 'r');
  const datagrams = dgram.createSocket('udp4');
  await once(datagrams.bind(0, '127.0.0.1'), 'listening');
  const server = net.createServer();
  await listenOnNode(server);
  afterTest(() => datagrams.close());
  const udp =
    datagrams[Object.getOwnPropertySymbols(datagrams).find((key) => key.description === 'state symbol')].handle.fd;

  const [ours] = await connectedPair();

  const refusals = [];
  for (const fd of [file, udp, server._handle.fd, ours.inner.fd]) {
    const { ino } = fstatSync(fd);
    refusals.push((await failureOf(adopt(fd))).code);
    expect(fstatSync(fd).ino).toBe(ino);
  }
  expect(refusals).toEqual(['ENOTSOCK', 'EPROTOTYPE', 'ENOTCONN', 'EBUSY']);
  closeSync(file);
  expect(await failureOf(adopt(file))).toMatchObject({ code: 'EBADF' });
});

test.each([-1, 1.5, '3', null, {}])('%p is refused', async (value) => {
  expect((await failureOf(adopt(value))).message).toMatch(/^The (descriptor|socket) must be/);
});
