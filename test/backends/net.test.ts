import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';

import { backend, connect, listen, serve, stats } from 'bufduplex';
import { adopt } from 'bufduplex/node';

import { afterTest } from '../support/cleanup';
import { connectedPair, drain, scratchDirectory, startNode, withNodePeer } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';

process.env.BUFDUPLEX_BACKEND = 'node';

const unsupported = (words) => ({ code: 'ENOTSUP', message: expect.stringMatching(words) });

test.each([
  ['native', 'native'],
  ['node', 'node'],
  ['', 'native'],
  ['Node', 'ERR_OUT_OF_RANGE'],
])('BUFDUPLEX_BACKEND=%s gives %s', async (value, outcome) => {
  const program = `try { console.log(require('bufduplex').backend()) } catch (error) { console.log(error.code) }`;
  const { line, exited } = startNode(['-e', program], { env: { BUFDUPLEX_BACKEND: value } });
  expect([await line(), (await exited).stderr]).toEqual([outcome, '']);
});

test.each([
  ['open', () => {}],
  ['ended', (conn) => conn.end()],
])('data and then a reset read as that, and never as an end, while our side is %s', async (_name, prepare) => {
  const [conn, peer] = await withNodePeer();
  expect(backend()).toBe('node');
  await prepare(conn);
  peer.write('last words\n');
  peer.resetAndDestroy();
  expect(await conn.readLine()).toBe('last words');
  await expect(conn.read()).rejects.toMatchObject({ code: 'ECONNRESET', syscall: 'read' });
});

test('a write that meets a reset loses none of the input that came before it', async () => {
  const [conn, peer] = await withNodePeer();
  peer.write('last words\n');
  peer.resetAndDestroy();
  void conn.write('x');
  await expect(conn.flush()).rejects.toMatchObject({ code: 'ECONNRESET' });
  expect(await conn.readLine()).toBe('last words');
  await expect(conn.read()).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test('input that nobody reads stays in the kernel', async () => {
  const [conn, peer] = await connectedPair();
  const write = failureOf(peer.write(Buffer.alloc(64 << 20)));
  await until(() => conn.inner.bytesRead >= conn.readerCapacity);
  expect(await isPending(write)).toBe(true);
  expect(conn.inner.bytesRead).toBeLessThan(256 << 10);
});

test('past maxConnections the backlog waits its turn, and the rest are reset', async () => {
  const greet = (conn) => conn.write('in\n').then(() => conn.read());
  const server = await serve({ port: 0, maxConnections: 1, backlog: 0 }, greet);
  afterTest(() => server.close({ grace: 0 }));
  await using first = await connect(server.address);
  expect(await first.readLine()).toBe('in');
  await using second = await connect(server.address);
  expect((await drain(net.connect(server.address))).error.code).toBe('ECONNRESET');
  expect(stats()).toMatchObject({ sockets: 3, listeners: 1 });
  await first.end();
  expect(await second.readLine()).toBe('in');
  await second.end();
});

test('a cancelled connect leaves nothing open', async () => {
  await using listener = await listen({ port: 0 });
  const controller = new AbortController();
  const connecting = failureOf(connect({ ...listener.address, signal: controller.signal }));
  while (stats().sockets === 0) await undefined;
  controller.abort();
  expect([await connecting, stats().sockets]).toEqual([controller.signal.reason, 0]);
});

test('a path that Node would cut short is refused', async () => {
  const folder = scratchDirectory();
  const path = join(folder, 'x'.repeat(200));
  await expect(listen({ path })).rejects.toMatchObject({ code: 'ENAMETOOLONG', syscall: 'listen' });
  await expect(connect({ path })).rejects.toMatchObject({ code: 'ENAMETOOLONG', syscall: 'connect' });
  expect(readdirSync(folder)).toEqual([]);
});

test('what node:net cannot do is refused by name, and harms nothing', async () => {
  const [conn, peer] = await withNodePeer();
  const { inner } = conn;
  expect(() => inner.setUserTimeout(1)).toThrow(expect.objectContaining(unsupported(/node:net.*userTimeout/)));
  expect(() => inner.setSendBufferSize(1)).toThrow(expect.objectContaining(unsupported(/sendBufferSize/)));
  await expect(adopt(peer)).rejects.toMatchObject(unsupported(/fromNodeStream/));
  await conn.write('still here');
  expect(String(await once(peer, 'data'))).toBe('still here');
});

test('reusePort works or is refused, and is never ignored', async () => {
  const first = await listen({ port: 0, reusePort: true }).catch((error) => error);
  if (first instanceof Error) return expect(first).toMatchObject({ code: 'ENOTSUP' });
  afterTest(() => first.close());
  await using second = await listen({ ...first.address, reusePort: true });
  expect(second.address).toEqual(first.address);
});

test('a write that has resolved leaves, and a socket file goes, though process.exit() comes next', async () => {
  const folder = scratchDirectory();
  await using listener = await listen({ port: 0 });
  const program = `const { connect, listen } = require('bufduplex');
    listen({ path: process.argv[1] })
      .then(() => connect({ port: ${listener.address.port} }))
      .then((conn) => conn.write('goodbye'))
      .then(() => process.exit());`;
  const { exited } = startNode(['-e', program, join(folder, 'socket')]);
  await using conn = await listener.accept();
  expect(String(await conn.readToEnd())).toBe('goodbye');
  expect([(await exited).code, readdirSync(folder)]).toEqual([0, []]);
});

test('a half-closed socket keeps the process alive until its timeout, unless it is unreferenced', async () => {
  const program = (
    call,
  ) => `const [conn, peer] = require('bufduplex').socketPair({ halfOpenTimeout: ${call === 'ref' ? 50 : 600_000} });
    conn.inner.${call}();
    peer.inner.unref();
    peer.end();
    conn.closed.then((error) => console.error(error.code));`;
  const outcomes = await Promise.all(['ref', 'unref'].map((call) => startNode(['-e', program(call)]).exited));
  expect(outcomes.map(({ stderr }) => stderr)).toEqual([expect.stringMatching(/^(ETIMEDOUT|ECONNRESET)/), '']);
});
