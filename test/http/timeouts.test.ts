import { setImmediate as nextTurn } from 'node:timers/promises';

import { httpHandler } from 'bufduplex/http';

import { Alarm } from '../../lib/http/alarm';
import { until } from '../support/wait';
import { dial, get, inMemory, ok, post, readHead, startServer, transcript } from './support';

const buffered = async ({ body }) => ({ body: await body.bytes() });

async function connectTo(handler, options) {
  return dial((await startServer(handler, options)).address);
}

test.each(['', get()])('a head that trickles gets a 408 after headTimeout (%#)', async (before) => {
  const conn = await connectTo(buffered, { headTimeout: 200 });
  await conn.write(`${before}GET / HTTP/1.1\r\n`);
  const trickle = setInterval(() => void conn.write('A: b\r\n'), 5);
  const head = await conn.readUntil(' 408 ').finally(() => clearInterval(trickle));
  expect(String(head)).toMatch(/HTTP\/1.1 408 $/);
  expect(await transcript(conn)).toMatch(/headTimeout \(200 ms\)\n$/);
});

test('a connection that never sends is closed without a word', async () => {
  expect(await transcript(await connectTo(buffered, { headTimeout: 20 }))).toBe('');
});

test('an idle connection is closed after keepAliveTimeout, whatever empty lines come', async () => {
  const conn = await connectTo(buffered, { keepAliveTimeout: 100 });
  await conn.write(get());
  const trickle = setInterval(() => void conn.write('\r\n'), 5);
  expect(await transcript(conn).finally(() => clearInterval(trickle))).toBe(ok());
});

test('a body that stalls gets a 408, or ends the connection if it was being skipped', async () => {
  for (const [handler, expected] of [
    [buffered, /^HTTP\/1.1 408 .*bodyTimeout/s],
    [() => ({}), /^HTTP\/1.1 200 /],
  ]) {
    const conn = await connectTo(handler, { bodyTimeout: 20 });
    await conn.write(post('Content-Length: 2', 'a'));
    expect(await transcript(conn)).toMatch(expected);
  }
});

test.each([
  ['keepAliveTimeout', get()],
  ['bodyTimeout', post('Content-Length: 2', 'a')],
])('%s does not destroy a reply that the client has yet to read', async (option, request) => {
  const body = Buffer.alloc(1 << 20, 'a');
  let near;
  const conn = await connectTo((_request, http) => ((near = http.wire.conn), { body }), { [option]: 20 });
  await conn.write(request);
  await until(() => near?.channel.closedByOwner);
  expect((await transcript(conn)).endsWith(`\r\n\r\n${body}`)).toBe(true);
});

test('no timeout runs while the handler does', async () => {
  const slow = ({ target }) => new Promise((resolve) => setTimeout(resolve, target === '/slow' ? 100 : 0, {}));
  const conn = await connectTo(slow, { keepAliveTimeout: 30 });
  await conn.write(get() + get('/slow') + get());
  expect(await transcript(conn)).toBe(ok().repeat(3));
});

test('by default a head has 60 s, an idle connection 75 s and a body 60 s', async () => {
  const set = jest.spyOn(Alarm.prototype, 'set');
  const [conn, peer] = inMemory();
  const serving = httpHandler(buffered)(conn);
  await peer.write(post('Content-Length: 1', 'a'));
  await readHead(peer);
  await until(() => set.mock.calls.length === 3);
  await peer.close();
  await serving;
  expect(set.mock.calls.flat()).toEqual([60_000, 60_000, 75_000]);
  set.mockRestore();
});

test('an alarm rings once, and not before the time that was set last', async () => {
  const rings = [];
  const alarm = new Alarm(() => rings.push(performance.now()));
  alarm.set(60_000);
  alarm.set(1);
  const start = performance.now();
  alarm.set(50);
  await until(() => rings.length > 0);
  await nextTurn();
  expect([rings.length, rings[0] - start >= 50, alarm.isSet]).toEqual([1, true, false]);
});
