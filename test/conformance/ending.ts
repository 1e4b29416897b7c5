import { failureOf, isPending } from '../support/wait';
import { bulkFor, cancellable, coded, collect, expectBytes } from './support';

/** Every way in which a connection ends, and that each releases what lies below. */
export function endingRules(open, capacity, { resets, flood }) {
  const bulk = bulkFor(capacity);

  test.each([
    ['end()', (conn) => conn.end()],
    ["shutdown('write')", (conn) => conn.shutdown('write')],
  ])('%s flushes, reading goes on, and the end of the peer releases', async (_name, end) => {
    const { conn, peer, expectReleased } = await open({ autoFlush: false });
    void conn.write('request');
    const [request] = await Promise.all([peer.readToEnd(), end(conn), end(conn)]);
    expect(String(request)).toBe('request');
    await expect(conn.write('more')).rejects.toHaveProperty('code');
    void peer.write(bulk);
    const [reply] = await Promise.all([conn.readToEnd(), peer.end()]);
    expectBytes(reply, bulk);
    expect(await conn.closed).toBeUndefined();
    await expectReleased();
  });

  test('writing goes on after the peer has ended, and our own end releases', async () => {
    const { conn, peer, expectReleased } = await open();
    await peer.end();
    expect(await conn.read()).toBeNull();
    void conn.write(bulk);
    expectBytes((await Promise.all([peer.readToEnd(), conn.end()]))[0], bulk);
    expect(await conn.closed).toBeUndefined();
    await expectReleased();
  });

  test("shutdown('read') ends reads, even one that waits, and writing goes on", async () => {
    const { conn, peer, expectReleased } = await open();
    const read = conn.read();
    await conn.shutdown('read');
    expect([await read, await conn.read()]).toEqual([null, null]);
    await conn.write('still\n');
    expect(await peer.readLine()).toBe('still');
    await Promise.all([conn.end(), peer.end()]);
    expect(await conn.closed).toBeUndefined();
    await expectReleased();
  });

  /** `readOutcome` is what reads give from then on: null, or the code of an error. */
  async function checkClosing(close, readOutcome) {
    const { conn, peer, expectReleased } = await open({ autoFlush: false });
    const read = () => conn.read().catch((error) => error.code);
    const waiting = read();
    void conn.write(bulk);
    void conn.write('!');
    const [received] = await Promise.all([peer.readToEnd(), close(conn), close(conn)]);
    await expectReleased();
    expectBytes(received, Buffer.concat([bulk, Buffer.from('!')]));
    expect([await waiting, await read()]).toEqual([readOutcome, readOutcome]);
    await expect(conn.write('x')).rejects.toEqual(coded('ERR_CLOSED'));
    conn.abort(new Error('too late'));
    await close(conn);
    expect(await conn.closed).toBeUndefined();
  }

  // In one test, since each gives the quiet peer a moment.
  test('close, await using and shutdown deliver what was written and release, though the peer never ends', () =>
    Promise.all([
      checkClosing((conn) => conn.close(), 'ERR_CLOSED'),
      checkClosing((conn) => conn[Symbol.asyncDispose](), 'ERR_CLOSED'),
      checkClosing((conn) => conn.shutdown(), null),
    ]));

  test('close ends for-await loops quietly, and leaves a lent view intact', async () => {
    const [looping, viewing] = [await open(), await open()];
    const loop = collect(looping.conn);
    await viewing.peer.write('v');
    const view = await viewing.conn.fillBuf();
    await Promise.all([looping.conn.close(), viewing.conn.close()]);
    expect(await loop).toEqual([]);
    const { conn, peer } = await open();
    await Promise.all([peer.write('x'), conn.write('y'), conn.read(), peer.read()]);
    expect(String(view)).toBe('v');
  });

  test('close delivers everything to a peer that reads only after it has sent a flood', async () => {
    const { conn, peer, expectReleased } = await open();
    void conn.write(flood);
    const closing = conn.close();
    await peer.write(flood);
    const [received] = await Promise.all([peer.readToEnd(), peer.end(), closing]);
    expectBytes(received, flood);
    await expectReleased();
  });

  test('close rejects at closeTimeout if the peer never reads, and releases', async () => {
    const { conn, expectReleased } = await open({ closeTimeout: 10 });
    const write = failureOf(conn.write(flood));
    await expect(conn.close()).rejects.toEqual(coded('ETIMEDOUT'));
    await expectReleased();
    expect([await write, await conn.closed]).toEqual([coded('ETIMEDOUT'), coded('ETIMEDOUT')]);
  });

  test('a cancelled close aborts', async () => {
    const { conn, expectReleased } = await open();
    void conn.write(flood);
    const { promise, cancel } = cancellable((options) => conn.close(options));
    expect(await isPending(promise)).toBe(true);
    await cancel();
    await expectReleased();
  });

  test('abort releases at once, drops what is buffered, and fails every call with its reason', async () => {
    const { conn, peer, expectReleased } = await open({ autoFlush: false });
    const reason = new Error('reason');
    await conn.write(Buffer.alloc(capacity - 1));
    const read = failureOf(conn.read());
    conn.abort(reason);
    await expectReleased();
    conn.abort(new Error('second reason'));
    for (const outcome of [read, failureOf(conn.read()), failureOf(conn.write('x')), conn.closed]) {
      expect(await outcome).toBe(reason);
    }
    expect(await peer.read().catch(() => 'an error')).toBe(resets ? 'an error' : null);
  });

  test('closed settles though the reason of an abort is a promise', async () => {
    const { conn } = await open();
    const reason = new Promise(() => {});
    conn.abort(reason);
    expect(await conn.closed).toMatchObject({ code: 'ERR_CLOSED', cause: reason });
  });

  if (resets) {
    test('bytes that came before a reset are read first, and the reset never reads as the end', async () => {
      const { conn, peer, expectReleased } = await open();
      await peer.write('first\nsecond\nthi');
      await peer.flush();
      expect(await conn.readLine()).toBe('first');
      peer.abort();
      expect(await conn.readLine()).toBe('second');
      const error = await failureOf(conn.readLine());
      expect(error).toEqual(coded('ECONNRESET'));
      expect(String(await conn.readExact(3))).toBe('thi');
      for (const outcome of [failureOf(conn.read()), failureOf(conn.readToEnd()), conn.closed]) {
        expect(await outcome).toBe(error);
      }
      await expectReleased();
    });

    test('a reset releases with no call from the program, and input stays readable', async () => {
      const { conn, peer, expectReleased } = await open();
      await peer.write('last words\n');
      await peer.flush();
      peer.abort();
      expect(await conn.closed).toEqual(coded('ECONNRESET'));
      await expectReleased();
      expect(await conn.readLine()).toBe('last words');
      await expect(conn.read()).rejects.toEqual(coded('ECONNRESET'));
    });
  }

  test('a write to a peer that is gone fails, close says so, and its last words stay readable', async () => {
    const { conn, peer, expectReleased } = await open();
    await peer.write('go away\n');
    await peer.flush();
    const write = failureOf(conn.write(flood));
    peer.abort();
    expect((await write).code).toMatch(/^(ECONNRESET|EPIPE)$/);
    expect(await conn.readLine()).toBe('go away');
    await expect(conn.close()).rejects.toBe(await write);
    await expectReleased();
  });

  test('idleTimeout ends a quiet connection, and buffered input stays readable', async () => {
    const { conn, expectReleased } = await open({ idleTimeout: 20 });
    conn.unread(Buffer.from('buffered\n'));
    expect(await conn.closed).toEqual(coded('ETIMEDOUT'));
    await expectReleased();
    expect(await conn.readLine()).toBe('buffered');
    await expect(conn.read()).rejects.toEqual(coded('ETIMEDOUT'));
  });

  test.each([
    ['we have ended', ({ conn }) => conn.end()],
    ['we have stopped reading', ({ conn }) => conn.shutdown('read')],
    ['the peer has ended', ({ conn, peer }) => Promise.all([peer.end(), conn.read()])],
  ])('halfOpenTimeout ends a quiet connection once %s', async (_name, halfClose) => {
    const pair = await open({ halfOpenTimeout: 10 });
    await halfClose(pair);
    expect(await pair.conn.closed).toEqual(coded('ETIMEDOUT'));
    await pair.expectReleased();
  });
}
