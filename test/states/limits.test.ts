import { BufDuplexer, connect, lengthPrefixedCodec, lineCodec, memoryPair, serve, socketPair } from 'bufduplex';
import { HttpConnectionPool } from 'bufduplex/http';
import { startTls } from 'bufduplex/node';

import * as timers from '../../lib/time/timers';
import { afterTest } from '../support/cleanup';
import { connectedPair } from '../support/peers';
import { isPending, until } from '../support/wait';

const KIB = 2 ** 10;
const MIB = 2 ** 20;
const exceeded = { code: 'ERR_LIMIT_EXCEEDED' };

describe('by default', () => {
  test.each([
    ['readLine', (conn) => conn.readLine()],
    ['readUntil', (conn) => conn.readUntil('\n')],
    ['skipUntil', (conn) => conn.skipUntil('\n')],
  ])('%s takes 1 MiB and no more', async (_name, read) => {
    const [conn, peer] = await connectedPair();
    peer.write([Buffer.alloc(MIB - 1), '\n', Buffer.alloc(MIB), '\n']);
    await read(conn);
    await expect(read(conn)).rejects.toMatchObject(exceeded);
  });

  test.each(['readExact', 'peek'])('%s takes 256 MiB and no more, and sets none of it aside', async (method) => {
    const [conn] = await connectedPair();
    await expect(conn[method](256 * MIB + 1)).rejects.toMatchObject(exceeded);
    const before = process.memoryUsage().arrayBuffers;
    expect(await isPending(conn[method](256 * MIB))).toBe(true);
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(MIB);
  });

  test('readToEnd takes no more than 256 MiB', async () => {
    const [conn] = await connectedPair();
    // Really buffering that much takes seconds.
    Object.defineProperty(conn.channel.reader, 'available', { value: 256 * MIB + 1 });
    await expect(conn.readToEnd()).rejects.toMatchObject({
      ...exceeded,
      message: expect.stringContaining(`${256 * MIB}`),
    });
  });

  test('no more than 64 KiB is read ahead', async () => {
    const [conn, peer] = await connectedPair();
    expect(await isPending(peer.write(Buffer.alloc(32 * MIB)))).toBe(true);
    await conn.peek(1);
    expect(await isPending(peer.flush())).toBe(true);
    expect(conn.inner.bytesRead).toBeLessThanOrEqual(64 * KIB);
  });

  test('a memory pair holds 64 KiB, and a writer as much again', async () => {
    const [transport] = memoryPair();
    expect(await transport.writeSome([Buffer.alloc(MIB)])).toBe(64 * KIB);
    const conn = new BufDuplexer(transport);
    await expect(conn.reserve(64 * KIB + 1)).rejects.toMatchObject({ code: 'ERR_OUT_OF_RANGE' });
    expect([conn.tryWrite(Buffer.alloc(64 * KIB)), conn.tryWrite('x')]).toEqual([true, false]);
    expect(await isPending(conn.write('x'))).toBe(true);
    conn.abort();
  });

  test('64 MiB of writes may wait behind another', async () => {
    const conn = new BufDuplexer(memoryPair()[0]);
    const most = Buffer.alloc(64 * MIB);
    conn.write(most);
    expect(await isPending(conn.write(most))).toBe(true);
    await expect(conn.write('x')).rejects.toMatchObject({ code: 'ERR_WRITE_QUEUE_FULL' });
  });

  test.each([
    ['a line', lineCodec(), MIB - 1],
    ['a length-prefixed message', lengthPrefixedCodec(), 16 * MIB],
  ])('%s may be as long as documented, and no longer', (_name, codec, longest) => {
    codec.encode('x'.repeat(longest));
    expect(() => codec.encode('x'.repeat(longest + 1))).toThrow(expect.objectContaining(exceeded));
  });

  test('a pool opens 64 connections to an origin', async () => {
    const dial = jest.fn(async () => new BufDuplexer(memoryPair()[0]));
    const pool = new HttpConnectionPool({ connect: dial });
    const requests = Promise.allSettled(Array.from({ length: 65 }, () => pool.request('http://localhost/')));
    await until(() => dial.mock.calls.length >= 64);
    expect(pool.stats()).toMatchObject({ active: 64, waiting: 1 });
    pool.abort();
    await requests;
  });

  test('a TLS handshake has 30 s', async () => {
    const [conn, peer] = await connectedPair();
    const delays = jest.spyOn(timers, 'setTimeout');
    afterTest(() => delays.mockRestore());
    const handshake = startTls(conn).catch(() => {});
    await peer.read();
    expect(delays.mock.calls.map(([, delay]) => delay)).toContain(30_000);
    peer.abort();
    await handshake;
  });

  test('the timeouts are as documented', async () => {
    const delays = jest.spyOn(timers, 'setTimeout');
    afterTest(() => delays.mockRestore());
    const server = await serve({ port: 0 }, (conn) => conn.read());
    const conn = await connect(server.address);
    await until(() => server.connections === 1);
    await Promise.all([server.close(), conn.close()]);
    expect(delays.mock.calls.map(([, delay]) => delay).filter((delay) => delay > 1000)).toEqual([30_000, 10_000]);
    expect(conn.channel.settings).toMatchObject({ idleTimeout: 0, halfOpenTimeout: 60_000, closeTimeout: 30_000 });
  });
});

test('a peer that has read everything and never stops sending cannot hold a close', async () => {
  const [conn, peer] = await connectedPair({ closeTimeout: 100 });
  await conn.write('goodbye');
  await peer.readExact(7);
  const sending = (async () => {
    for (;;) await peer.write(Buffer.alloc(1 << 16));
  })().catch(() => {});
  await Promise.allSettled([conn.close()]);
  expect(conn.inner.fd).toBe(-1);
  peer.abort();
  await sending;
});

test.each([1, 64 * MIB])('a capacity may be %i bytes', async (capacity) => {
  const [conn, peer] = socketPair({ readerCapacity: capacity, writerCapacity: capacity });
  await conn.write('hello');
  await conn.shutdown();
  expect(String(await peer.readToEnd())).toBe('hello');
  await peer.close();
});
