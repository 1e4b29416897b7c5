import timers from 'node:timers';

import { BufDuplexer, connect, memoryPair, serve, socketPair } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { connectedPair } from '../support/peers';
import { isPending, until } from '../support/wait';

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

  test('64 MiB of writes may wait behind another', async () => {
    const conn = new BufDuplexer(memoryPair()[0]);
    const most = Buffer.alloc(64 * MIB);
    conn.write(most);
    expect(await isPending(conn.write(most))).toBe(true);
    await expect(conn.write('x')).rejects.toMatchObject({ code: 'ERR_WRITE_QUEUE_FULL' });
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

test.each([1, 64 * MIB])('a capacity may be %i bytes', async (capacity) => {
  const [conn, peer] = socketPair({ readerCapacity: capacity, writerCapacity: capacity });
  await conn.write('hello');
  await conn.shutdown();
  expect(String(await peer.readToEnd())).toBe('hello');
  await peer.close();
});
