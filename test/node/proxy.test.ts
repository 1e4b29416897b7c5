import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { buffer, text } from 'node:stream/consumers';

import { countDescriptorsOf, countListeners } from '../support/descriptors';
import { drain, scratchDirectory, startNode } from '../support/peers';
import { isPending, until } from '../support/wait';
import { dial, digest, listenOnNode, refusingPort, startExample } from './support';

const echoPort = () => listenOnNode(net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket)));
const runProxy = (...args) => startNode(['out/proxy.js', ...args]);

async function openThrough(port) {
  const client = await dial({ port });
  client.write('hello');
  await once(client, 'data');
  return client.pause();
}

describe.each([1, 3])('with --workers %i', (workers) => {
  const start = (to, ...args) =>
    startExample('proxy', ['--listen', '0', '--to', `localhost:${to}`, '--workers', `${workers}`, ...args]);

  test('each worker listens, bytes pass intact, and no descriptor is left', async () => {
    const { port, child } = await start(await echoPort());
    const idle = countDescriptorsOf(child.pid);
    expect(countListeners(port)).toBe(workers);
    await Promise.all(
      Array.from({ length: 30 }, async (_, index) => {
        const data = randomBytes(index === 0 ? 16 << 20 : index * 100);
        expect(digest(await buffer((await dial({ port })).end(data)))).toBe(digest(data));
      }),
    );
    await until(() => countDescriptorsOf(child.pid) <= idle);
  });

  test('SIGTERM stops accepting, lets open connections finish, and exits', async () => {
    const { port, child, exited } = await start(await echoPort());
    const client = await openThrough(port);
    child.kill('SIGTERM');
    await until(() => countListeners(port) === 0);
    expect(await isPending(exited)).toBe(true);
    expect(await text(client.end('after the signal'))).toBe('after the signal');
    expect(await exited).toEqual({ code: 0, signal: null, stderr: '' });
  });

  test.each([
    ['the grace', ['--grace', '20'], false],
    ['a second signal', ['--grace', '600000'], true],
  ])('%s resets the connections that are left', async (_, args, again) => {
    const { port, child, line, exited } = await start(await echoPort(), ...args);
    const received = drain((await openThrough(port)).resume());
    child.kill('SIGTERM');
    expect(await line()).toMatch('Draining');
    if (again) child.kill('SIGINT');
    expect([(await received).error.code, (await exited).code]).toEqual(['ECONNRESET', 0]);
  });

  test('an upstream that refuses resets the client and is logged', async () => {
    const { port, child, exited } = await start(await refusingPort());
    expect((await drain(net.connect(port, '127.0.0.1'))).error.code).toBe('ECONNRESET');
    child.kill('SIGTERM');
    expect(await exited).toMatchObject({ code: 0, stderr: expect.stringContaining('ECONNREFUSED') });
  });

  test('a port that is taken is one line of error', async () => {
    const port = await echoPort();
    const { exited } = runProxy('--listen', `${port}`, '--to', `${await echoPort()}`, '--workers', `${workers}`);
    expect(await exited).toMatchObject({ code: 1, stderr: expect.stringMatching(/^.*EADDRINUSE.*\n$/) });
  });
});

test('it listens on a Unix socket, drops an idle connection, and removes the socket', async () => {
  const path = join(scratchDirectory(), 'proxy.sock');
  const { child, exited } = await startExample('proxy', [
    '--listen',
    path,
    '--to',
    `${await echoPort()}`,
    '--idle-timeout',
    '50',
  ]);
  await drain(await dial({ path }));
  child.kill('SIGTERM');
  expect([(await exited).stderr, existsSync(path)]).toEqual([expect.stringContaining('idleTimeout'), false]);
});

test('--help prints the usage', async () => {
  const { line, exited } = runProxy('--help');
  expect([await line(), (await exited).code]).toEqual([expect.stringMatching(/^Usage: .*--listen/), 0]);
});

test.each([
  ['--to 1', '--listen is required'],
  ['--listen 0', '--to is required'],
  ['--listen 0 --to http://localhost:1', '--to must be PORT, HOST:PORT'],
  ['--listen 70000 --to 1', 'from 0 to 65535, not 70000'],
  ['--listen 0 --to 1 --workers 0', '--workers must be a whole number from 1'],
  ['--listen ./a.sock --to 1 --workers 2', 'Unix socket'],
  ['--listen 1 --to 127.0.0.1:1', 'connect to itself'],
  ['--lisen 0', '--lisen'],
])('%s is refused', async (args, message) => {
  const { code, stderr } = await runProxy(...args.split(' ')).exited;
  expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
  expect(stderr).not.toMatch(/^\s+at /m);
});
