// What macOS's kernel does otherwise than Linux's. `npm run test:portable` runs these under its rules.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';

import { connect, relay } from 'bufduplex';

import { addon } from '../../lib/addon/descriptor';
import { BUILD } from '../process/child';
import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { connectedPair, drain, scratchDirectory, withNodePeer } from '../support/peers';
import { failureOf, isPending } from '../support/wait';

const socketPath = () => join(scratchDirectory(), 'socket');

/** In seconds. Node cannot read the option; Python, which building the addon needs anyway, can. */
function keepAliveOf(fd) {
  const option = process.platform === 'darwin' ? 0x10 : 'socket.TCP_KEEPIDLE';
  const program = `import socket; print(socket.socket(fileno=3).getsockopt(socket.IPPROTO_TCP, ${option}))`;
  return Number(execFileSync('python3', ['-c', program], { stdio: ['ignore', 'pipe', 'inherit', fd] }));
}

/** Writes until the kernel takes no more. */
async function fill(conn) {
  const write = failureOf(conn.write(Buffer.alloc(32 << 20)));
  expect(await isPending(write)).toBe(true);
  return { write };
}

test('the portable build and macOS follow the rules of XNU, and no other build does', () => {
  expect(addon().xnu).toBe(BUILD === 'portable' || process.platform === 'darwin');
});

test('a reset releases a socket that is not being read, and is not taken for its end', async () => {
  const [conn, peer] = await withNodePeer({ readerCapacity: 4 });
  const isHeld = trackSocket(conn);
  peer.write('more than the ring holds', () => peer.resetAndDestroy());
  expect(await conn.closed).toMatchObject({ code: 'ECONNRESET' });
  expect(isHeld()).toBe(false);
  expect(String(await conn.readExact(24))).toBe('more than the ring holds');
  await expect(conn.read()).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test('end() succeeds on a Unix socket whose peer has answered and closed', async () => {
  const [conn, peer] = await connectedPair({}, socketPath());
  void peer.write('answer');
  await peer.shutdown();
  await conn.end();
  expect([String(await conn.readToEnd()), await conn.closed]).toEqual(['answer', undefined]);
});

test('a relay to a Unix upstream that answers and closes succeeds', async () => {
  const [client, front] = await connectedPair();
  const [back, upstream] = await connectedPair({}, socketPath());
  const relayed = relay(front, back);
  void upstream.write('answer');
  await upstream.shutdown();
  expect(String(await client.readToEnd())).toBe('answer');
  await client.end();
  expect(await relayed).toEqual({ aToB: 0, bToA: 6 });
});

test("shutdown() after the peer's end sends ours, though a child holds the descriptor", async () => {
  const [conn, peer] = await withNodePeer();
  const child = spawn('sleep', ['60'], { stdio: ['ignore', 'ignore', 'ignore', conn.inner.fd] });
  afterTest(() => child.kill('SIGKILL'));
  peer.end();
  expect(await conn.read()).toBeNull();
  await conn.shutdown();
  expect((await drain(peer)).error).toBeUndefined();
});

test('an accepted socket has the keep-alive time of its listener', async () => {
  const [, accepted] = await connectedPair({ keepAlive: 77_000 });
  expect(keepAliveOf(accepted.inner.fd)).toBe(77);
});

test('a write does not block the thread after a child has cleared O_NONBLOCK', async () => {
  const [conn] = await withNodePeer();
  // libuv makes the standard streams of a child blocking.
  await once(spawn('true', { stdio: [conn.inner.fd, 'ignore', 'ignore'] }), 'close');
  const { write } = await fill(conn);
  conn.abort();
  expect(await write).toMatchObject({ code: 'ERR_CLOSED' });
});

/** Ends the output of `conn` behind more than `peer` has room for, all of it with the kernel. */
async function endUnacknowledged(conn, peer) {
  peer.inner.setReceiveBufferSize(32 << 10);
  conn.inner.setSendBufferSize(200 << 10);
  void conn.write(Buffer.alloc(200_000));
  await conn.end();
  expect(conn.inner.driver.unacknowledged).toBeGreaterThan(0);
}

test('abort() resets the peer after both sides have ended, while output is still on its way', async () => {
  const [conn, peer] = await connectedPair({ readerCapacity: 1024 });
  await peer.end();
  expect(await conn.read()).toBeNull();
  await endUnacknowledged(conn, peer);
  conn.abort();
  await expect(peer.readToEnd()).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test('close() rejects if the peer resets before it has acknowledged everything', async () => {
  const [conn, peer] = await connectedPair({ readerCapacity: 1024 });
  await endUnacknowledged(conn, peer);
  const closing = conn.close();
  peer.abort();
  await expect(closing).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test('close() asks the kernel for input only once before it waits for the peer', async () => {
  const [conn, peer] = await connectedPair();
  await conn.write('last');
  await conn.flush();
  const absorb = jest.spyOn(conn.inner.driver.input, 'absorb');
  const closing = conn.close();
  expect(absorb).toHaveBeenCalledTimes(1);
  await Promise.all([peer.close(), closing]);
});

test('setting an option does not fail on a socket whose reset has not been noticed yet', async () => {
  const [conn, peer] = await connectedPair();
  peer.abort();
  expect(() => conn.inner.setNoDelay(false)).not.toThrow();
});

test('a socket file that nobody listens on refuses', async () => {
  const path = socketPath();
  const program = `net.createServer().listen(process.argv[1], () => process.kill(process.pid, 'SIGKILL'))`;
  await once(spawn(process.execPath, ['-e', program, path]), 'close');
  await expect(connect({ path })).rejects.toMatchObject({ code: 'ECONNREFUSED', address: path });
});
