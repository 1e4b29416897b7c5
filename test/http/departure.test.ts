import { once } from 'node:events';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

import { HttpServerConnection } from 'bufduplex/http';

import { connectedPair } from '../support/peers';
import { until } from '../support/wait';
import { dial, get, inMemory, latch, ok, post, readHead, startServer, transcript } from './support';

const quiet = () => new Readable({ read() {} });

describe.each([
  ['TCP', () => connectedPair()],
  ['a memory pair', () => inMemory()],
])('request.signal over %s', (_name, pair) => {
  async function receive(text, options = {}) {
    const [conn, peer] = await pair();
    const http = new HttpServerConnection(conn, options);
    await peer.write(text);
    return { peer, http, request: await http.readRequest() };
  }

  test.each(['end', 'abort'])('aborts at the client’s %s, and leaves its input readable', async (how) => {
    const { peer, request } = await receive(post('Content-Length: 2', 'ab'));
    const aborted = once(request.signal, 'abort');
    await peer[how]();
    await aborted;
    expect(request.signal.reason).toMatchObject({ code: 'ERR_HTTP_CLIENT_GONE', peer: 'client' });
    if (how === 'end') expect(await request.body.text()).toBe('ab');
  });

  test('with allowHalfOpen, only a reset counts', async () => {
    const { peer, request } = await receive(post('Content-Length: 2'), { allowHalfOpen: true });
    const { signal } = request;
    await Promise.all([peer.end(), request.body.text().catch(() => {})]);
    expect(signal.aborted).toBe(false);
    const other = await receive(get(), { allowHalfOpen: true });
    const aborted = once(other.request.signal, 'abort');
    other.peer.abort();
    await aborted;
  });

  test('does not abort once the response is written', async () => {
    const { peer, http, request } = await receive(get() + get());
    const { signal } = request;
    await http.respond();
    const aborted = once((await http.readRequest()).signal, 'abort');
    await peer.end();
    await aborted;
    expect(signal.aborted).toBe(false);
  });
});

test('a handler that gives up because of the signal is no error, and gets no response', async () => {
  const { address, server, errors } = await startServer(({ signal }) => sleep(600_000, {}, { signal }));
  const conn = await dial(address);
  await Promise.all([conn.write(get()), conn.end()]);
  expect(await transcript(conn)).toBe('');
  await until(() => server.connections === 0);
  expect(errors).toEqual([]);
});

test('a client that half-closes gets the answer of a handler that does not act on the signal', async () => {
  const conn = await dial((await startServer(({ signal }) => until(() => signal.aborted).then(() => ({})))).address);
  await Promise.all([conn.write(get()), conn.end()]);
  expect(await transcript(conn)).toBe(ok());
});

test('after the client’s end a quiet stream is cancelled, but not a lively one, nor any with allowHalfOpen', async () => {
  const [cancelled, lively, allowed] = [quiet(), quiet(), quiet()];
  const ticking = setInterval(() => lively.push('x'), 20);
  const conns = [];
  for (const [body, allowHalfOpen] of [
    [allowed, true],
    [lively, false],
    [cancelled, false],
  ]) {
    const conn = await dial((await startServer(() => ({ body }), { allowHalfOpen })).address);
    await Promise.all([conn.write(get()), conn.end(), readHead(conn)]);
    conns.push(conn);
  }
  expect(await transcript(conns.pop()).finally(() => clearInterval(ticking))).toBe('');
  expect([cancelled.destroyed, lively.destroyed, allowed.destroyed]).toEqual([true, false, false]);
  for (const body of [lively, allowed]) body.push(null);
  for (const conn of conns) expect(await transcript(conn)).toMatch(/0\r\n\r\n$/);
});

test('a generator that waits for the signal is let go when the client leaves', async () => {
  const released = latch();
  async function* events(signal) {
    try {
      yield 'hello';
      await sleep(600_000, undefined, { signal });
    } finally {
      released.open();
    }
  }
  const { address, server, errors } = await startServer(({ signal }) => ({ body: events(signal) }));
  const conn = await dial(address);
  await conn.write(get());
  await conn.readUntil('hello');
  await Promise.all([conn.close(), released.opened, until(() => server.connections === 0)]);
  expect(errors).toEqual([]);
});
