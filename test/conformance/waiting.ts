import { getEventListeners } from 'node:events';

import { afterTest } from '../support/cleanup';
import { failureOf, isPending } from '../support/wait';
import { bulkFor, cancellable, coded, expectBytes } from './support';

/** Reads and writes that have to wait for the peer. */
export function waitingRules(open, capacity, { flood }) {
  const bulk = bulkFor(capacity);

  test('both directions move at once, with no flush', async () => {
    const { conn, peer } = await open();
    const echo = (async () => {
      for await (const chunk of peer) await peer.write(chunk);
      await peer.end();
    })();
    void conn.write('x');
    expect(String(await conn.read())).toBe('x');
    void conn.write(bulk);
    expectBytes(await conn.readExact(bulk.length), bulk);
    await Promise.all([conn.end(), echo]);
  });

  test('a second read while one waits is ERR_BUSY, and leaves the first alone', async () => {
    const { conn, peer } = await open();
    const first = conn.readExact(2);
    await expect(conn.read()).rejects.toEqual(coded('ERR_BUSY'));
    await peer.write('ab');
    expect(String(await first)).toBe('ab');
  });

  test('a cancelled read consumes nothing', async () => {
    const { conn, peer } = await open();
    const target = Buffer.alloc(capacity + 1);
    await cancellable((options) => conn.readInto(target, options)).cancel();
    const reads = [
      (options) => conn.readExact(100, options),
      (options) => conn.peek(100, options),
      (options) => conn.readUntil('\n', options),
      (options) => conn.skipUntil('\n', options),
      (options) => conn.readLine(options),
      (options) => conn.readToEnd(options),
    ];
    for (const [index, read] of reads.entries()) {
      const { cancel } = cancellable(read);
      await peer.write(`<${index}>`);
      while (conn.readerBuffer().length < 3 * (index + 1)) await new Promise(setImmediate);
      await cancel();
    }
    await peer.write('\n');
    expect(await conn.readLine()).toBe('<0><1><2><3><4><5>');
    expect(target.every((byte) => byte === 0)).toBe(true);
  });

  test('calls that complete leave no listener on their signal', async () => {
    const { conn, peer } = await open();
    const { signal } = new AbortController();
    const calls = [conn.readLine({ signal }), conn.write(bulk, { signal }), conn.flush({ signal })];
    await Promise.all([...calls, peer.write('\n'), peer.readExact(bulk.length)]);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  test('a read deadline fails reads however bytes trickle, and consumes nothing', async () => {
    const { conn, peer } = await open();
    conn.setReadDeadline(new Date(Date.now() + 10));
    let sent = '';
    const read = failureOf(conn.readLine());
    do await peer.write('.').then(() => (sent += '.'));
    while (await isPending(read));
    expect(await read).toEqual(coded('ETIMEDOUT'));
    await expect(conn.read()).rejects.toEqual(coded('ETIMEDOUT'));
    conn.setReadDeadline(null);
    await peer.write('\n');
    expect(await conn.readLine()).toBe(sent);
  });

  test('a write deadline fails writes, and not reads', async () => {
    const { conn, peer } = await open();
    conn.setWriteDeadline(new Date(0));
    await expect(conn.write('late')).rejects.toEqual(coded('ETIMEDOUT'));
    await peer.write('x');
    expect(String(await conn.read())).toBe('x');
    conn.setWriteDeadline(new Date(Date.now() + 10));
    await expect(conn.write(flood)).rejects.toEqual(coded('ETIMEDOUT'));
  });

  test('writes wait for a peer that does not read, and one that is cancelled in line sends nothing', async () => {
    const { conn, peer } = await open();
    const first = conn.write(flood);
    const dropped = cancellable((options) => conn.write('dropped', options));
    const calls = [first, conn.write('kept'), conn.flush()];
    expect(await isPending(Promise.race(calls))).toBe(true);
    expect(conn.tryWrite('x')).toBe(false);
    expect(conn.queuedBytes).toBeGreaterThan('droppedkept'.length);
    await dropped.cancel();
    const [received] = await Promise.all([peer.readToEnd(), conn.end(), ...calls]);
    expectBytes(received.subarray(0, flood.length), flood);
    expect(String(received.subarray(flood.length))).toBe('kept');
    expect(conn.queuedBytes).toBe(0);
  });

  test('cancelling a partly sent write aborts', async () => {
    const { conn, expectReleased } = await open();
    const { promise, cancel } = cancellable((options) => conn.write(flood, options));
    expect(await isPending(promise)).toBe(true);
    await cancel();
    expect(await conn.closed).toHaveProperty('message', 'cancelled');
    await expectReleased();
  });

  test('writes that pile up past maxQueuedBytes abort, and the next call says so', async () => {
    const { conn, expectReleased } = await open({ maxQueuedBytes: 10 });
    void conn.write(flood);
    void conn.write('0123456789');
    expect(await isPending(conn.closed)).toBe(true);
    void conn.write('!');
    expect(await conn.closed).toEqual(coded('ERR_WRITE_QUEUE_FULL'));
    await expect(conn.flush()).rejects.toEqual(coded('ERR_WRITE_QUEUE_FULL'));
    await expectReleased();
  });
}

/** Giving the transport back. */
export function dismantlingRules(open, capacity) {
  async function readInner(inner, unread, size) {
    const bytes = Buffer.alloc(size);
    for (let at = unread.copy(bytes); at < size;) at += await inner.readInto(bytes.subarray(at));
    return String(bytes);
  }

  test('intoInner after end keeps the input that was being read ahead', async () => {
    const { conn, peer } = await open();
    await conn.end();
    const [{ inner, unread }] = await Promise.all([conn.intoInner(), peer.write('reply')]);
    afterTest(() => inner.abort());
    expect(await readInner(inner, unread, 5)).toBe('reply');
  });

  test.each(['intoInner', 'intoParts'])('%s drops no byte in either direction', async (call) => {
    const { conn, peer } = await open({ autoFlush: false });
    await peer.write('abc');
    expect(String(await conn.readExact(1))).toBe('a');
    await cancellable((options) => conn.readExact(9, options)).cancel();
    const held = 'x'.repeat(Math.min(capacity - 1, 100));
    await conn.write(held);
    const { inner, unread, unwritten = Buffer.alloc(0) } = await conn[call]();
    afterTest(() => inner.abort());
    expect(String(unwritten)).toBe(call === 'intoParts' ? held : '');
    await expect(conn.read()).rejects.toEqual(coded('ERR_MOVED'));
    await expect(conn.write('x')).rejects.toEqual(coded('ERR_MOVED'));
    await peer.write('def');
    expect(await readInner(inner, unread, 5)).toBe('bcdef');
    expect(await inner.writeSome([unwritten, Buffer.from('\n')])).toBe(unwritten.length + 1);
    expect(await peer.readLine()).toBe(held);
  });
}
