import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';

import { BufDuplexer, connect, relay, serve, stats } from 'bufduplex';
import { httpHandler } from 'bufduplex/http';
import { adopt, attach } from 'bufduplex/node';

import { afterTest } from '../support/cleanup';
import { connectedPair, drain, withNodePeer } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';

/** More than a peer that does not read takes in, and less than the kernel holds for it. */
const REPLY = Buffer.alloc(1 << 20, 'r');
const SHORT = { closeTimeout: 100, halfOpenTimeout: 100 };
const TIMED_OUT = { code: 'ETIMEDOUT' };

async function receivedBy(peer) {
  const { bytes, error } = await drain(peer.resume());
  return { size: bytes.length, error: error?.code };
}

async function pausedClient(address) {
  const client = net.connect({ ...address, allowHalfOpen: true }).pause();
  afterTest(() => client.destroy());
  await once(client, 'connect');
  return client;
}

describe('giving up on a peer that has paused', () => {
  test.each([
    ['closeTimeout', (conn) => failureOf(conn.close())],
    ['halfOpenTimeout', (conn) => conn.end().then(() => conn.closed)],
  ])('by %s releases the descriptor, and a complete reply still arrives', async (_name, giveUp) => {
    const [conn, peer] = await withNodePeer(SHORT);
    await conn.write(REPLY);
    expect(await giveUp(conn)).toMatchObject(TIMED_OUT);
    expect(conn.inner.fd).toBe(-1);
    await expect(conn.close()).rejects.toMatchObject(TIMED_OUT);
    expect(await receivedBy(peer)).toEqual({ size: REPLY.length, error: undefined });
  });

  test('in a layer keeps the reply too', async () => {
    const [below, peer] = await withNodePeer({ closeTimeout: 0 });
    const conn = new BufDuplexer(below, SHORT);
    await conn.write(REPLY);
    await expect(conn.close()).rejects.toMatchObject(TIMED_OUT);
    expect(below.inner.fd).toBe(-1);
    expect(await receivedBy(peer)).toEqual({ size: REPLY.length, error: undefined });
  });

  test("at the end of a server's grace keeps the reply too", async () => {
    let ended = false;
    const server = await serve({ port: 0 }, async (conn) => {
      await Promise.all([conn.write(REPLY), conn.end()]);
      ended = true;
    });
    const client = await pausedClient(server.address);
    await until(() => ended);
    await server.close({ grace: 10 });
    expect(await receivedBy(client)).toEqual({ size: REPLY.length, error: undefined });
  });

  test.each([
    ['bytes are still with us', 64 << 20, (conn) => failureOf(conn.close())],
    ['the output has not ended', REPLY.length, (conn) => conn.closed],
  ])('resets if %s', async (_name, size, giveUp) => {
    const [conn, peer] = await connectedPair();
    const sender = new BufDuplexer(conn.intoParts().inner, { ...SHORT, idleTimeout: 100 });
    sender.write(Buffer.alloc(size));
    expect(await giveUp(sender)).toMatchObject(TIMED_OUT);
    await expect(peer.readToEnd()).rejects.toMatchObject({ code: 'ECONNRESET' });
  });

  const quiet = { port: 0, ...SHORT, onError() {} };
  const nodeServer = () => http.createServer((_request, response) => response.end(REPLY));

  test.each([
    ['attach', () => attach(nodeServer(), quiet)],
    [
      'bufduplex/http',
      () =>
        serve(
          quiet,
          httpHandler(() => ({ body: REPLY })),
        ),
    ],
    [
      'relay',
      async () => {
        const origin = nodeServer().listen(0, '127.0.0.1');
        afterTest(() => origin.close());
        await once(origin, 'listening');
        return serve(quiet, async (client) => relay(client, await connect({ port: origin.address().port })));
      },
    ],
  ])('under %s loses no tail of a download', async (_name, start) => {
    const server = await start();
    afterTest(() => server.close());
    const client = await pausedClient(server.address);
    await until(() => server.connections === 1);
    client.write('GET / HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n');
    await until(() => stats().sockets === 0);
    const { bytes, error } = await drain(client.resume());
    expect([bytes.subarray(-REPLY.length).equals(REPLY), error]).toEqual([true, undefined]);
  });
});

test('close() waits for bytes that an earlier owner gave the kernel', async () => {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const [client, [socket]] = await Promise.all([
    pausedClient({ host: '127.0.0.1', port: server.address().port }),
    once(server, 'connection'),
  ]);
  server.close();
  await new Promise((written) => socket.write(REPLY, written));
  const closing = (await adopt(socket)).close();
  expect(await isPending(closing)).toBe(true);
  await new Promise((written) => client.write('still sending', written));
  expect(await receivedBy(client)).toEqual({ size: REPLY.length, error: undefined });
  await closing;
});

test.each(['idleTimeout', 'halfOpenTimeout'])("a relay's %s still holds after one side has failed", async (name) => {
  const [[a, client], [b]] = [await connectedPair(), await connectedPair({ closeTimeout: 0 })];
  const relaying = failureOf(relay(a, b, { halfOpenTimeout: 0, [name]: 1000 }));
  client.write(Buffer.alloc(32 << 20));
  await until(() => b.inner.bytesWritten > REPLY.length);
  client.abort();
  expect(await relaying).toMatchObject({ code: 'ECONNRESET', side: 'a' });
  expect([a.inner.fd, b.inner.fd]).toEqual([-1, -1]);
});

test('closing a duplexer that has given its socket up leaves the new owner its input', async () => {
  const [conn, peer] = await connectedPair();
  await using heir = new BufDuplexer(conn.intoParts().inner);
  await conn.close();
  await peer.write('for the heir');
  expect(String(await heir.read())).toBe('for the heir');
});
