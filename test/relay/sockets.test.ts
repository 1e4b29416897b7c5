import { randomBytes } from 'node:crypto';
import { once } from 'node:events';

import { relay, stats } from 'bufduplex';

import { trackSocket } from '../support/descriptors';
import { drain, withNodePeer } from '../support/peers';
import { failureOf, until } from '../support/wait';

describe.each([
  ['client first', false],
  ['upstream first', true],
])('relay, %s', (_name, swapped) => {
  /** node:net at both ends. `start` gives counts, also on errors, as `up` and `down`. */
  async function setUp(connectionOptions = {}) {
    const [front, client] = await withNodePeer(connectionOptions);
    const [back, upstream] = await withNodePeer(connectionOptions);
    const trackers = [front, back].map(trackSocket);
    const directions = ({ aToB, bToA }) => (swapped ? { up: bToA, down: aToB } : { up: aToB, down: bToA });
    const start = (options = undefined) =>
      relay(swapped ? back : front, swapped ? front : back, options).then(directions, (error) => ({
        error,
        ...directions(error),
      }));
    return { front, back, client, upstream, start, held: () => trackers.map((isHeld) => isHeld()) };
  }

  test.each([10, 3 << 20])('passes a reset on after the %d bytes that came before it', async (size) => {
    const { back, client, upstream, start, held } = await setUp();
    const data = randomBytes(size);
    const received = drain(client);
    const outcome = start();
    upstream.write(data);
    await until(() => back.inner.bytesRead === size);
    upstream.resetAndDestroy();

    expect(await outcome).toMatchObject({ error: { code: 'ECONNRESET' }, up: 0, down: size });
    expect(held()).toEqual([false, false]);
    const { bytes, error } = await received;
    expect(bytes.equals(data)).toBe(true);
    expect(error).toMatchObject({ code: 'ECONNRESET' });
  });

  test('delivers a reply that came with a reset while the client is still uploading', async () => {
    const { client, upstream, start, held } = await setUp();
    const received = drain(client);
    const outcome = start();
    client.write(Buffer.alloc(1 << 20));
    await once(upstream, 'readable');
    upstream.write('413 too large', () => upstream.resetAndDestroy());

    expect(await outcome).toMatchObject({ error: { code: 'ECONNRESET' }, down: 13 });
    expect(String((await received).bytes)).toBe('413 too large');
    expect(held()).toEqual([false, false]);
  });

  test('carries a reply that comes only after the half-close, and counts exactly', async () => {
    const { client, upstream, start, held } = await setUp();
    const [request, reply] = [randomBytes(1_000_001), randomBytes(9_000_007)];
    const outcome = start();
    client.end(request);
    expect((await drain(upstream)).bytes.equals(request)).toBe(true);
    upstream.end(reply);

    const { bytes, error } = await drain(client);
    expect(error).toBeUndefined();
    expect(bytes.equals(reply)).toBe(true);
    expect(await outcome).toEqual({ up: request.length, down: reply.length });
    expect(held()).toEqual([false, false]);
    expect(stats().pipes).toBe(0);
  });

  test('sends buffered bytes first, and counts only those that it passed on', async () => {
    const { front, back, client, upstream, start } = await setUp({ autoFlush: false });
    client.write('head\nbuffered ');
    expect(await front.readLine()).toBe('head');
    back.write('own ');
    const outcome = start();
    client.end('later');
    upstream.end();

    expect(String((await drain(upstream)).bytes)).toBe('own buffered later');
    expect(await outcome).toEqual({ up: 14, down: 0 });
    await expect(front.read()).rejects.toMatchObject({ code: 'ERR_MOVED' });
  });

  test.each(['idleTimeout', 'halfOpenTimeout'])('releases both after %s', async (timeout) => {
    const { client, start, held } = await setUp();
    if (timeout === 'halfOpenTimeout') client.end();
    expect((await start({ [timeout]: 50 })).error).toMatchObject({ code: 'ETIMEDOUT' });
    expect(held()).toEqual([false, false]);
  });

  test('gives up on a client that will not take the bytes before a reset', async () => {
    const { back, upstream, start, held } = await setUp({ closeTimeout: 100 });
    const outcome = start();
    upstream.write(Buffer.alloc(32 << 20));
    await until(() => back.inner.bytesRead > 1 << 20);
    upstream.resetAndDestroy();
    expect((await outcome).error).toMatchObject({ code: 'ECONNRESET' });
    expect(held()).toEqual([false, false]);
  });

  test('resets both when it is cancelled', async () => {
    const { client, upstream, start, held } = await setUp();
    const controller = new AbortController();
    const outcome = start({ signal: controller.signal });
    client.write('x');
    await once(upstream, 'data');
    const endings = Promise.all([drain(client), drain(upstream)]);
    controller.abort();

    expect(held()).toEqual([false, false]);
    expect((await outcome).error).toBe(controller.signal.reason);
    expect((await endings).map(({ error }) => error?.code)).toEqual(['ECONNRESET', 'ECONNRESET']);
  });

  test('releases the other side when one is closed under it', async () => {
    const { front, client, upstream, start, held } = await setUp();
    const outcome = start();
    client.write('x');
    await once(upstream, 'data');
    await front.close();
    expect((await outcome).error).toMatchObject({ code: 'ERR_CLOSED' });
    expect(held()).toEqual([false, false]);
  });

  test('releases a silent side when the other, which has ended, is closed under it', async () => {
    const { back, client, upstream, start, held } = await setUp({ halfOpenTimeout: 0 });
    const outcome = start();
    upstream.end();
    await drain(client);
    await back.close();
    expect((await outcome).error).toMatchObject({ code: 'ERR_CLOSED' });
    expect(held()).toEqual([false, false]);
  });

  test('after a reset, gives up on a side that ends and never reads', async () => {
    const { front, back, client, upstream, start, held } = await setUp({ closeTimeout: 300, halfOpenTimeout: 0 });
    front.write(Buffer.alloc(16 << 20));
    const outcome = start();
    upstream.resetAndDestroy();
    await back.closed;
    client.end();
    expect((await outcome).error).toMatchObject({ code: 'ECONNRESET' });
    expect(held()).toEqual([false, false]);
  });

  test.each([
    ['are silent', 0],
    ['never read', 16 << 20],
  ])('keeps a deadline when both peers %s', async (_state, size) => {
    const { front, back, start, held } = await setUp({ closeTimeout: 100 });
    front.write(Buffer.alloc(size));
    back.write(Buffer.alloc(size));
    const deadline = new Date(Date.now() + 100);
    front.setReadDeadline(deadline);
    back.setWriteDeadline(deadline);
    expect((await start()).error).toMatchObject({ code: 'ETIMEDOUT' });
    expect(held()).toEqual([false, false]);
  });
});

test('a relay with a bad argument names it, and releases what it was given', async () => {
  const [conn] = await withNodePeer();
  const isHeld = trackSocket(conn);
  expect((await failureOf(relay(conn, {}))).message).toMatch(/must be a BufDuplexer/);
  expect(isHeld()).toBe(false);
});
