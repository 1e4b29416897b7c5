import { once } from 'node:events';
import net from 'node:net';
import { join } from 'node:path';

import { connect, listen } from 'bufduplex';

import { connectedPair, scratchDirectory } from '../support/peers';
import { failureOf } from '../support/wait';

const factsOf = ({ message, code, errno, syscall, address, port }) => ({
  message,
  code,
  errno,
  syscall,
  address,
  port,
});
const errorOf = async (emitter) => (await once(emitter, 'error'))[0];

async function closedPort() {
  await using listener = await listen({ port: 0 });
  return listener.address.port;
}

describe("a system error has node:net's words and fields", () => {
  test('when a port is taken', async () => {
    await using listener = await listen({ port: 0 });
    const theirs = await errorOf(net.createServer().listen(listener.address));
    expect(factsOf(await failureOf(listen(listener.address)))).toEqual(factsOf(theirs));
  });

  test('when a path is taken', async () => {
    await using listener = await listen({ path: join(scratchDirectory(), 'taken') });
    const theirs = await errorOf(net.createServer().listen(listener.address));
    expect((await failureOf(listen(listener.address))).message).toBe(theirs.message);
  });

  test.each([
    ['a port', async () => ({ host: '127.0.0.1', port: await closedPort() })],
    ['a path', () => ({ path: join(scratchDirectory(), 'missing') })],
  ])('when nobody listens on %s', async (_name, choose) => {
    const address = await choose();
    expect(factsOf(await failureOf(connect(address)))).toEqual(factsOf(await errorOf(net.connect(address))));
  });
});

test('a failed connect lists every address that it tried, as node:net does', async () => {
  const found = [
    { address: '::1', family: 6 },
    { address: '127.0.0.1', family: 4 },
  ];
  const options = { host: 'both.test', port: await closedPort(), lookup: (_name, _options, done) => done(null, found) };
  const ours = await failureOf(connect(options));
  const theirs = await errorOf(net.connect({ ...options, autoSelectFamily: true }));
  const tried = ({ errors }) => errors.map(({ code, address, port }) => ({ code, address, port }));
  expect(tried(ours)).toEqual(tried(theirs));
  expect(ours).toMatchObject({ code: 'ECONNREFUSED', syscall: 'connect', port: options.port });
  for (const { address } of found) expect(ours.message).toContain(`${address}:${options.port}`);
});

test('after a cancelled write has aborted the connection, calls fail with the reason, even if that is null', async () => {
  const [conn] = await connectedPair();
  const controller = new AbortController();
  const cut = failureOf(conn.write(Buffer.alloc(32 << 20), { signal: controller.signal }));
  controller.abort(null);
  expect(await Promise.all([cut, failureOf(conn.write('x')), failureOf(conn.read())])).toEqual([null, null, null]);
});
