import { once } from 'node:events';
import net from 'node:net';
import { join } from 'node:path';

import { BufDuplexer, connect, listen, stats } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { countDescriptors } from '../support/descriptors';
import { connectedPair, scratchDirectory, startNode } from '../support/peers';
import { failureOf, isPending } from '../support/wait';

const answering =
  (...hosts) =>
  (_name, _options, done) =>
    done(
      null,
      hosts.map((address) => ({ address, family: net.isIP(address) })),
    );

/** A listener whose backlog is full, so that the kernel ignores further attempts. */
async function deafListener(at) {
  const listener = await listen({ ...at, backlog: 0 });
  const filler = await connect(listener.address);
  afterTest(() => {
    filler.abort();
    return listener.close();
  });
  return listener;
}

test.each(['127.0.0.1', '::1'])('connects over %s, and both ends agree on the addresses', async (host) => {
  await using listener = await listen({ host, port: 0 });
  await using client = await connect({ ...listener.address, localAddress: host });
  const accepted = await listener.accept();
  accepted.abort();
  expect(client.inner.remoteAddress).toEqual({ host, port: listener.address.port });
  expect(accepted.inner.localAddress).toEqual(listener.address);
  expect(accepted.inner.remoteAddress).toEqual(client.inner.localAddress);
  expect(accepted.inner.fd).toBe(-1);
});

test('connects over a Unix socket, and counts bytes', async () => {
  const path = join(scratchDirectory(), 'socket');
  const [client, accepted] = await connectedPair({}, path);
  client.write('four');
  await accepted.readExact(4);
  expect(client.inner.remoteAddress).toEqual({ path });
  expect([client.inner.bytesWritten, accepted.inner.bytesRead]).toEqual([4, 4]);
});

test("a refusal looks like Node's", async () => {
  const listener = await listen({ port: 0 });
  await listener.close();
  const [theirs] = await once(net.connect(listener.address), 'error');
  const { code, errno, syscall, address, port, message } = theirs;
  expect(await failureOf(connect(listener.address))).toMatchObject({ code, errno, syscall, address, port, message });
});

test('an address that does not answer loses the race, and is closed', async () => {
  await using live = await listen({ host: '127.0.0.1', port: 0 });
  const { port } = live.address;
  await deafListener({ host: '::1', port });
  const before = countDescriptors();
  await using conn = await connect({ host: 'both.test', port, lookup: answering('::1', '127.0.0.1') });
  expect(conn.inner.remoteAddress).toEqual({ host: '127.0.0.1', port });
  expect(countDescriptors()).toBe(before + 1);
});

test('families alternate', async () => {
  await using v4 = await listen({ host: '127.0.0.1', port: 0 });
  const { port } = v4.address;
  await using v6 = await listen({ host: '::1', port, ipv6Only: true });
  await using conn = await connect({ host: 'a.test', port, lookup: answering('127.0.0.2', '127.0.0.1', '::1') });
  expect(conn.inner.remoteAddress).toEqual(v6.address);
});

test('a timeout or a cancellation leaves no attempt open', async () => {
  const { address } = await deafListener({ port: 0 });
  const before = countDescriptors();
  await expect(connect({ ...address, connectTimeout: 30 })).rejects.toMatchObject({
    code: 'ETIMEDOUT',
    syscall: 'connect',
  });
  const controller = new AbortController();
  const connecting = connect({ ...address, signal: controller.signal });
  expect(await isPending(connecting)).toBe(true);
  controller.abort();
  expect(await failureOf(connecting)).toBe(controller.signal.reason);
  expect(countDescriptors()).toBe(before);
});

test("waits for room in a Unix listener's backlog", async () => {
  const listener = await deafListener({ path: join(scratchDirectory(), 'socket') });
  const connecting = connect(listener.address);
  expect(await isPending(connecting)).toBe(true);
  (await listener.accept()).abort();
  await using conn = await connecting;
  expect(conn.inner.remoteAddress).toEqual(listener.address);
});

test('a line and a reset that come before the connect is noticed are read as that', async () => {
  const server = startNode([
    '-e',
    `const server = net.createServer((peer) => peer.write('go away\\n', () => peer.resetAndDestroy()));
     server.listen(0, '127.0.0.1', () => console.log(server.address().port));`,
  ]);
  const connecting = connect({ port: Number(await server.line()) });
  while (stats().sockets === 0) await undefined;
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200);
  const conn = await connecting;
  expect(await conn.readLine()).toBe('go away');
  await expect(conn.read()).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test.each([
  [{}, /"port".*"path"/],
  [{ port: 1, path: '/x' }, /"port".*"path"/],
  [{ port: 'http' }, /"port" must be a number or a string of digits/],
  [{ port: 0 }, /"port" must not be 0/],
  [{ port: 1, nodelay: true }, /Unknown option "nodelay"/],
  [{ port: 1, host: 'a.test', lookup: answering() }, /lookup of a.test/],
])('refuses %j by name', async (options, message) => {
  await expect(connect(options)).rejects.toThrow(message);
});

test('no descriptor of ours reaches a child process', async () => {
  await connectedPair();
  const script = `console.log(fs.readdirSync('/dev/fd').filter((fd) => {
    try { return fd > 2 && fs.fstatSync(+fd).isSocket(); } catch { return false; }
  }).length)`;
  expect(await startNode(['-e', script]).line()).toBe('0');
});

test('a socket that was given up is a transport, and can be wrapped again', async () => {
  const [client, accepted] = await connectedPair();
  await expect(client.inner.readInto(Buffer.alloc(1))).rejects.toMatchObject({ code: 'ERR_BUSY' });
  expect(() => new BufDuplexer(client.inner)).toThrow(/belongs to/);
  const { inner } = await client.intoInner();
  expect(await inner.writeSome([Buffer.from('raw\n')])).toBe(4);
  expect(await accepted.readLine()).toBe('raw');

  accepted.write('abcdef\n');
  const target = Buffer.alloc(3);
  expect(await inner.readInto(target)).toBe(3);
  await using again = new BufDuplexer(inner);
  expect(`${target}|${await again.readLine()}`).toBe('abc|def');
  await accepted.end();
});
