import { spawn } from 'node:child_process';
import dgram from 'node:dgram';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';

import { connect, listen } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { drain, ROOT, scratchDirectory } from '../support/peers';
import { failureOf } from '../support/wait';
import { dial, netPair } from './support';

/** A socket that listens, and from which this process never accepts, as a supervisor holds one. */
async function supervised(at = { port: 0 } as object) {
  const listener = await listen(at);
  afterTest(() => listener.close());
  return { fd: listener['acceptor'].fd, address: listener.address };
}

async function runWith(fd, code, env = {}) {
  const stdio = ['ignore', 'pipe', 'inherit', fd];
  const child = spawn(process.execPath, ['-e', code], { cwd: ROOT, stdio, env: { ...process.env, ...env } } as object);
  afterTest(() => child.kill('SIGKILL'));
  const [{ bytes }, [status]] = await Promise.all([drain(child.stdout), once(child, 'close')]);
  return [status, String(bytes).trim()];
}

const ONCE = `const server = require('node:net').createServer((socket) => {
    socket.end(String(require('bufduplex').stats().listeners));
    server.close();
  });`;
const SERVE = `const starting = require('bufduplex').serve({ fd: 3 }, async (conn) => {
    await conn.write(String(require('bufduplex').stats().listeners));
    void (await starting).close();
  });`;

test.each([
  ['serve', SERVE, {}],
  ['serve over node:net', SERVE, { BUFDUPLEX_BACKEND: 'node' }],
  ['attach', `${ONCE} require('bufduplex/node').attach(server, { fd: 3 });`, {}],
  ['overrideListen', `${ONCE} require('bufduplex/node').overrideListen(server).listen({ fd: 3 });`, {}],
])('%s serves an inherited socket, and leaves it listening for the next process', async (_name, code, env) => {
  const { fd, address } = await supervised();
  for (let round = 0; round < 2; round++) {
    const client = await dial(address);
    const reply = text(client).finally(() => client.end());
    expect(await Promise.all([reply, runWith(fd, code, env)])).toEqual(['1', [0, '']]);
  }
});

test('an inherited Unix socket has its address, and keeps its file', async () => {
  const path = join(scratchDirectory(), 'socket');
  const { fd } = await supervised({ path });
  const code = `require('bufduplex').listen({ fd: 3 }).then((listener) => (console.log(listener.address.path), listener.close()));`;
  expect(await runWith(fd, code)).toEqual([0, path]);
  await dial({ path });
});

test('accepting does not block after another process has made the socket blocking', async () => {
  // libuv makes a child's first three descriptors blocking, and the mode belongs to all copies.
  const code = `require('bufduplex').listen({ fd: 3 }).then(async (listener) => {
      require('node:child_process').spawnSync('true', { stdio: [3, 'ignore', 'ignore'] });
      await listener.accept({ signal: AbortSignal.timeout(20) }).catch(({ name }) => console.log(name));
      await listener.close();
    });`;
  expect(await runWith((await supervised()).fd, code)).toEqual([0, 'TimeoutError']);
});

test('a descriptor of the wrong kind is refused with the reason', async () => {
  const file = openSync(__filename, 'r');
  const datagrams = dgram.createSocket('udp4');
  await once(datagrams.bind(0, '127.0.0.1'), 'listening');
  const state = Object.getOwnPropertySymbols(datagrams).find((key) => key.description === 'state symbol');
  const [connected] = await netPair();
  const bound = net['_createServerHandle']('127.0.0.1', 0, 4);
  afterTest(() => [closeSync(file), datagrams.close(), bound.close()]);
  const unfit = [
    [900_000, 'EBADF', 'is not open'],
    [file, 'ENOTSOCK', 'is not a socket'],
    [datagrams[state].handle.fd, 'EPROTOTYPE', 'is not a stream socket'],
    [connected._handle.fd, 'EISCONN', 'is a connection'],
    [(await supervised()).fd, 'EBUSY', "is the library's own"],
    ...(process.platform === 'linux' ? [[bound.fd, 'EINVAL', 'is not listening']] : []),
  ];
  for (const [fd, code, reason] of unfit) {
    const message = expect.stringContaining(`descriptor ${fd} ${reason}`);
    expect(await failureOf(listen({ fd }))).toMatchObject({ code, syscall: 'listen', message });
  }
  expect((await failureOf(listen({ fd: file, port: 0 }))).message).toBe('Option "port" does not go with "fd"');
});

test('a port may be a string of digits', async () => {
  await using listener = await listen({ port: '0' });
  await using conn = await connect({ port: String(listener.address.port) });
  expect(conn.inner.remoteAddress).toEqual(listener.address);
});
