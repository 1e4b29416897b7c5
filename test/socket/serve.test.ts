import { AsyncLocalStorage } from 'node:async_hooks';
import { mkdirSync, readdirSync, symlinkSync } from 'node:fs';

import { connect, listen, serve } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { scratchDirectory, startNode } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';

async function start(handler, options = {}) {
  const errors = [];
  const server = await serve({ port: 0, onError: (error) => errors.push(error), ...options }, handler);
  afterTest(() => server.close({ grace: 0 }));
  return { server, errors, dial: () => dial(server) };
}

async function dial({ address }) {
  const conn = await connect(address);
  afterTest(() => conn.abort());
  return conn;
}

test.each([
  ['kept whole', (conn) => conn],
  ['split', (conn) => conn.split()],
  ['taken apart', (conn) => conn.intoInner()],
])('the socket is closed when the handler settles, though it was %s', async (_name, keep) => {
  let isHeld;
  const { server, errors, dial } = await start(async (conn) => {
    isHeld = trackSocket(conn);
    conn.write('reply');
    await keep(conn);
  });
  expect(String(await (await dial()).readToEnd())).toBe('reply');
  await until(() => server.connections === 0);
  expect(isHeld()).toBe(false);
  expect(errors).toEqual([]);
});

test('a handler that throws has its connection reset, and its error reported', async () => {
  const error = new Error('broken');
  const { errors, dial } = await start(() => {
    throw error;
  });
  await expect((await dial()).read()).rejects.toMatchObject({ code: 'ECONNRESET' });
  expect(errors).toEqual([error]);
});

test("without onError, a peer's fault is dropped and anything else is a warning", async () => {
  const { exited } = startNode([
    '-e',
    `const { connect, serve } = require('bufduplex');
     serve({ port: 0 }, async (conn) => {
       conn.write('ready\\n');
       throw new Error(await conn.readLine());
     }).then(async (server) => {
       const [rude, polite] = [await connect(server.address), await connect(server.address)];
       await rude.readLine();
       rude.abort();
       polite.write('a bug\\n');
       await polite.closed;
       await server.close();
     });`,
  ]);
  const { code, stderr } = await exited;
  expect(code).toBe(0);
  expect(stderr).toMatch(/a bug/);
  expect(stderr).not.toMatch(/ECONNRESET/);
});

test('accepting pauses at maxConnections, and resumes', async () => {
  const { server, dial } = await start((conn) => conn.write('in\n').then(() => conn.read()), { maxConnections: 1 });
  const [first, second] = [await dial(), await dial()];
  expect(await first.readLine()).toBe('in');
  const admitted = second.readLine();
  expect(await isPending(admitted)).toBe(true);
  expect(server.connections).toBe(1);
  await first.end();
  expect(await admitted).toBe('in');
});

test.each([1, Infinity])(
  "every handler starts in the context of serve(), and not in another's, with maxConnections %d",
  async (maxConnections) => {
    const storage = new AsyncLocalStorage();
    afterTest(() => storage.disable());
    const handler = (conn) => {
      conn.write(String(storage.getStore()));
      storage.enterWith('a user');
    };
    const { dial } = await storage.run('the server', () => start(handler, { maxConnections }));
    for (const conn of await Promise.all([dial(), dial(), dial()])) {
      expect(String(await conn.readToEnd())).toBe('the server');
      await conn.close();
    }
  },
);

test('a loop over an upload that the server cuts off does not take it for a whole one', async () => {
  let reading;
  const { server, errors, dial } = await start((conn) => {
    reading = (async () => {
      for await (const bytes of conn) conn.write(bytes);
    })();
    return reading;
  });
  const conn = await dial();
  conn.write('half');
  await conn.read();
  await server.close({ grace: 0 });
  expect(await failureOf(reading)).toMatchObject({ code: 'ERR_CLOSED' });
  expect(errors).toEqual([]);
});

test('close() stops accepting and lets handlers finish', async () => {
  const { server, dial } = await start(async (conn) => conn.write(await conn.readToEnd()));
  const conn = await dial();
  await until(() => server.connections === 1);
  const closing = server.close({ grace: Infinity });
  await expect(dial()).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  expect(await isPending(closing)).toBe(true);
  conn.write('still served');
  await conn.end();
  expect(String(await conn.readToEnd())).toBe('still served');
  await closing;
});

test.each([
  ['reads', (conn) => conn.read()],
  ['never settles', () => new Promise(() => {})],
])('after the grace, a connection whose handler %s is aborted', async (_name, handler) => {
  const { server, errors, dial } = await start(handler);
  const conn = await dial();
  await until(() => server.connections === 1);
  await server.close({ grace: 20 });
  expect(server.connections).toBe(0);
  await expect(conn.read()).rejects.toMatchObject({ code: 'ECONNRESET' });
  expect(errors).toEqual([]);
});

test('a listener serves accept() in order, loses nothing to a cancellation, and gives null once closed', async () => {
  const listener = await listen({ port: 0 });
  const controller = new AbortController();
  const [cancelled, first, second] = [
    listener.accept({ signal: controller.signal }),
    listener.accept(),
    listener.accept(),
  ];
  controller.abort();
  expect(await failureOf(cancelled)).toBe(controller.signal.reason);
  const client = await dial(listener);
  await using accepted = await first;
  expect(accepted.inner.remoteAddress).toEqual(client.inner.localAddress);
  await listener.close();
  expect([await second, await listener.accept()]).toEqual([null, null]);
});

test('a port in use is refused with its address, unless both listeners ask for reusePort', async () => {
  await using first = await listen({ port: 0, reusePort: true });
  const { host, port } = first.address;
  await expect(listen({ port })).rejects.toMatchObject({ code: 'EADDRINUSE', syscall: 'listen', address: host, port });
  await using second = await listen({ port, reusePort: true });
  expect(second.address).toEqual({ host: '127.0.0.1', port });
});

test("a listener whose path goes through a link and back up removes its own file, and not a neighbour's", async () => {
  const top = scratchDirectory();
  mkdirSync(`${top}/a/b`, { recursive: true });
  symlinkSync(`${top}/a/b`, `${top}/link`);
  const neighbour = await listen({ path: `${top}/s` });
  afterTest(() => neighbour.close());
  await (await listen({ path: `${top}/link/../s` })).close();
  expect([readdirSync(top).sort(), readdirSync(`${top}/a`)]).toEqual([['a', 'link', 's'], ['b']]);
});
