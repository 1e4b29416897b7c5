import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import { BufDuplexer, socketPair, stats } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { connectedPair, drain, withNodePeer } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';

const MIB = 1 << 20;
/** Plain POSIX cannot reset a socket that is open elsewhere. */
const PORTABLE = process.platform !== 'linux' || process.env.BUFDUPLEX_TEST_BUILD === 'portable';

async function shareWithChild(conn) {
  const child = spawn('sleep', ['60'], { stdio: ['ignore', 'ignore', 'ignore', conn.inner.fd] });
  afterTest(() => child.kill('SIGKILL'));
  await once(child, 'spawn');
  return child;
}

test.each([
  ['reader', 0],
  ['writer', 1],
])('closing the %s half delivers and frees the descriptor while the peer stays silent', async (_name, index) => {
  const [conn, peer] = await withNodePeer();
  const isHeld = trackSocket(conn);
  const received = drain(peer);
  const halves = conn.split();
  halves[1].write('goodbye');

  await halves[index].close();

  expect(isHeld()).toBe(false);
  expect(await received).toEqual({ bytes: Buffer.from('goodbye'), error: undefined });
  expect(peer.writableEnded).toBe(false);
  await expect(halves[0].read()).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  await expect(halves[1].write('more')).rejects.toMatchObject({ code: 'ERR_CLOSED' });
});

test.each(['shutdown', 'close'])(
  'after %s() the peer sees the end though a child holds the descriptor',
  async (how) => {
    const [conn, peer] = await withNodePeer();
    await shareWithChild(conn);
    conn.write('all');
    await conn[how]();
    expect(await drain(peer)).toEqual({ bytes: Buffer.from('all'), error: undefined });
  },
);

test('after abort() the peer is cut off though a child holds the descriptor', async () => {
  const [conn, peer] = await withNodePeer();
  const child = await shareWithChild(conn);
  const received = drain(peer);
  conn.abort();
  if (PORTABLE) child.kill('SIGKILL');
  expect((await received).error?.code).toBe('ECONNRESET');
});

test('close() delivers 8 MiB to a peer that reads slowly and keeps uploading', async () => {
  const [conn, peer] = await withNodePeer();
  const isHeld = trackSocket(conn);
  const data = randomBytes(8 * MIB);
  const received = drain(peer);
  peer.on('data', () => {
    peer.write(Buffer.alloc(4096));
    peer.pause();
    setTimeout(() => peer.resume(), 2);
  });

  conn.write(data);
  await conn.close();

  expect(isHeld()).toBe(false);
  const { bytes, error } = await received;
  expect(error).toBeUndefined();
  expect(bytes.equals(data)).toBe(true);
});

test.each([
  ['a read is waiting', true],
  ['nobody reads', false],
])('a line and then a reset read as that, never as an end, when %s', async (_name, readFirst) => {
  const round = async () => {
    const [conn, peer] = await withNodePeer();
    const isHeld = trackSocket(conn);
    const early = readFirst ? conn.readLine() : undefined;
    peer.write('last words\n', () => peer.resetAndDestroy());

    expect(await conn.closed).toMatchObject({ code: 'ECONNRESET' });
    expect(isHeld()).toBe(false);
    expect(await (early ?? conn.readLine())).toBe('last words');
    await expect(conn.readLine()).rejects.toMatchObject({ code: 'ECONNRESET', errno: expect.any(Number) });
    await expect(conn.read()).rejects.toMatchObject({ code: 'ECONNRESET' });
  };
  await Promise.all(Array.from({ length: 100 }, round));
});

test('a reset that a write finds first is still a reset to the reader', async () => {
  const [conn, peer] = await withNodePeer();
  await new Promise((done) => peer.write('last words\n', done));
  peer.resetAndDestroy();
  await once(peer, 'close');
  conn.write('x');
  await expect(conn.flush()).rejects.toMatchObject({ code: 'ECONNRESET' });
  expect(await conn.readLine()).toBe('last words');
  await expect(conn.read()).rejects.toMatchObject({ code: 'ECONNRESET' });
  await expect(conn.close()).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test('when the peer never reads, writes wait, memory stays flat and close() rejects at closeTimeout', async () => {
  const [conn] = await withNodePeer({ closeTimeout: 200 });
  const isHeld = trackSocket(conn);
  const chunk = Buffer.alloc(16 << 10);
  const before = stats().ringBytes;
  let stopped = false;
  const writing = (async () => {
    while (!stopped) await conn.write(chunk);
  })();
  await until(async () => {
    const sent = conn.inner.bytesWritten;
    await sleep(50);
    return conn.inner.bytesWritten === sent;
  });
  expect(await isPending(writing)).toBe(true);
  expect(conn.queuedBytes).toBeLessThanOrEqual(conn.writerCapacity + chunk.length);
  expect(stats().ringBytes - before).toBeLessThanOrEqual(2 * conn.writerCapacity);

  stopped = true;
  await expect(conn.close()).rejects.toMatchObject({ code: 'ETIMEDOUT' });

  expect(isHeld()).toBe(false);
  expect(await failureOf(writing)).toBe(await conn.closed);
});

test('discarded input is not progress', async () => {
  const [conn, peer] = await withNodePeer({ closeTimeout: 200 });
  const upload = () => peer.destroyed || peer.write(Buffer.alloc(1024), () => setImmediate(upload));
  upload();
  conn.write(Buffer.alloc(32 * MIB));
  await expect(conn.close()).rejects.toMatchObject({ code: 'ETIMEDOUT' });
});

test('close() rejects when the peer had gone before the last write', async () => {
  const [conn, peer] = await withNodePeer();
  peer.destroy();
  expect(await conn.read()).toBeNull();
  conn.write('too late');
  await expect(conn.close()).rejects.toMatchObject({ code: expect.stringMatching(/EPIPE|ECONNRESET/) });
});

test('once both sides have ended the descriptor goes by itself, and unread input stays', async () => {
  const [conn, peer] = await withNodePeer({ readerCapacity: 16 });
  const isHeld = trackSocket(conn);
  const data = randomBytes(20_000);
  peer.end(data);
  await conn.end();
  expect(await conn.closed).toBeUndefined();
  expect((await conn.readToEnd()).equals(data)).toBe(true);
  await conn.closed;
  expect(isHeld()).toBe(false);
});

test('a blocked event loop does not pass for a silent peer', async () => {
  const [conn, peer] = await withNodePeer({ idleTimeout: 500 });
  const line = conn.readLine();
  await new Promise(setImmediate);
  peer.write('here\n');
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 700);
  expect(await line).toBe('here');
  expect(conn.inner.fd).not.toBe(-1);
});

test('aborting one end of a socket pair resets the other, after what was sent', async () => {
  const [one, other] = socketPair();
  one.write('sent\n');
  await one.flush();
  one.abort();
  expect(await other.readLine()).toBe('sent');
  await expect(other.read()).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test('a scope that ends with a failed write throws that error alone', async () => {
  const [conn, peer] = await withNodePeer();
  const scope = async () => {
    await using owned = conn;
    const writing = owned.write(Buffer.alloc(32 * MIB));
    peer.resetAndDestroy();
    await writing;
  };
  expect(await failureOf(scope())).toMatchObject({ code: 'ECONNRESET' });
});

test('shutdown() does not wait for a peer that keeps sending, though both directions were ended before', async () => {
  const [conn, peer] = await withNodePeer({ closeTimeout: 0, halfOpenTimeout: 0 });
  const isHeld = trackSocket(conn);
  const chatter = setInterval(() => peer.write('more'), 5);
  afterTest(() => clearInterval(chatter));
  conn.write('bye');
  await conn.shutdown('read');
  await conn.end();
  await conn.shutdown();
  expect(isHeld()).toBe(false);
});

test("a socket's next owner knows that the output has ended", async () => {
  const [conn, peer] = await withNodePeer();
  const isHeld = trackSocket(conn);
  await conn.end();
  const heir = new BufDuplexer((await conn.intoInner()).inner, { halfOpenTimeout: 0 });
  afterTest(() => heir.abort());
  await expect(heir.write('late')).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  peer.end('reply');
  expect(await heir.closed).toBeUndefined();
  expect([String(await heir.readToEnd()), isHeld()]).toEqual(['reply', false]);
});

test.each([
  ['a signal that has aborted already', (conn) => conn.close({ signal: AbortSignal.abort() })],
  ['abort()', (conn) => [conn.close(), conn.abort()][0]],
])('a close that is cut short at once by %s resets a peer that was sent nothing', async (_how, close) => {
  const [conn, peer] = await connectedPair();
  await failureOf(close(conn));
  await expect(peer.readToEnd()).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test.each([0, 1, 2, 3, 4, 5])(
  'close() does not repeat the error of a write awaited %i microtasks on',
  async (ticks) => {
    const [conn] = await connectedPair();
    const closing = conn.close();
    for (let tick = 0; tick < ticks; tick++) await undefined;
    await expect((async () => await conn.write('late'))()).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    await expect(closing).resolves.toBeUndefined();
  },
);
