import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { text } from 'node:stream/consumers';

import { BufDuplexer, connect, memoryPair, relay, serve } from 'bufduplex';
import { startTls } from 'bufduplex/node';

import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { connectedPair, drain, startNode, withNodePeer } from '../support/peers';
import { failureOf } from '../support/wait';
import { dial, digest, listenOnNode } from './support';
import { asClient, asServer, nodeTls, shakeHands, stranger } from './tls-support';

describe.each([
  ['client', asClient, asServer],
  ['server', asServer, asClient],
  ['TLS 1.2 server', { ...asServer, maxVersion: 'TLSv1.2' }, asClient],
])('as a %s, against node:tls', (_name, ours, theirs) => {
  async function secured(options = {}) {
    const [plain, raw] = await withNodePeer();
    const held = trackSocket(plain);
    const peer = nodeTls(raw, theirs);
    const [conn] = await Promise.all([startTls(plain, { ...ours, ...options }), once(peer, 'secure')]);
    return { conn, plain, peer, raw, held };
  }

  test('halves carry bytes both ways, and two ends release the descriptor', async () => {
    const { conn, peer, held } = await secured();
    const [reader, writer] = conn.split();
    const data = randomBytes(4 << 20);
    peer.pipe(peer);
    const [echoed] = await Promise.all([reader.readToEnd(), writer.write(data).then(() => writer.end())]);
    expect(digest(echoed)).toBe(digest(data));
    expect([await conn.closed, held()]).toEqual([undefined, false]);
  });

  test('closing a half frees the descriptor while the peer stays silent and open', async () => {
    const { conn, peer, held } = await secured();
    const [reader, writer] = conn.split();
    await writer.write('goodbye');
    await reader.close();
    expect(held()).toBe(false);
    expect(await drain(peer)).toEqual({ bytes: Buffer.from('goodbye'), error: undefined });
  });

  test('a reset comes after the bytes before it, and frees the descriptor with no call', async () => {
    const { conn, peer, raw, held } = await secured();
    peer.write('a line\n', () => raw.resetAndDestroy());
    expect([(await conn.closed).code, held()]).toEqual(['ECONNRESET', false]);
    expect(await conn.readLine()).toBe('a line');
    expect(await failureOf(conn.read())).toMatchObject({ code: 'ECONNRESET' });
  });

  test('an end without close_notify is an error, unless that is allowed', async () => {
    for (const requireCloseNotify of [undefined, false]) {
      const { conn, peer, raw } = await secured({ requireCloseNotify });
      peer.write('cut', () => raw.end());
      expect(String(await conn.readExact(3))).toBe('cut');
      expect(await conn.read().catch((error) => error.code)).toBe(
        requireCloseNotify === false ? null : 'ERR_UNEXPECTED_EOF',
      );
    }
  });

  test('a corrupt record fails the connection and frees the descriptor', async () => {
    const { conn, raw, held } = await secured();
    raw.write(Buffer.concat([Buffer.from([23, 3, 3, 0, 40]), randomBytes(40)]));
    expect((await failureOf(conn.read())).code).toMatch(/^ERR_SSL_/);
    expect(held()).toBe(false);
  });

  test('close() gives up on a peer that uploads and never reads', async () => {
    const { conn, peer, held } = await secured({ closeTimeout: 200 });
    const upload = setInterval(() => peer.write('noise'), 2);
    afterTest(() => clearInterval(upload));
    void conn.write(Buffer.alloc(32 << 20));
    expect([(await failureOf(conn.close())).code, held()]).toEqual(['ETIMEDOUT', false]);
  });
});

test('abort() resets the peer, and the descriptor is gone on return', async () => {
  const { client, server } = await shakeHands(asClient, asServer);
  const held = trackSocket(client.value.inner.under);
  client.value.abort();
  expect(held()).toBe(false);
  expect(await failureOf(server.value.read())).toMatchObject({ code: 'ECONNRESET' });
});

test('close() sends close_notify: a peer that requires it reads a clean end', async () => {
  const { client, server } = await shakeHands(asClient, asServer);
  void server.value.write('whole');
  const [received] = await Promise.all([client.value.readToEnd(), server.value.close()]);
  expect(String(received)).toBe('whole');
});

test('the handler of serve() may return without closing the TLS connection', async () => {
  const data = randomBytes(50_000);
  const server = await serve({ port: 0 }, async (plain) => (await startTls(plain, asServer)).write(data));
  afterTest(() => server.close());
  await using conn = await startTls(await connect(server.address), asClient);
  expect(digest(await conn.readToEnd())).toBe(digest(data));
});

test("serve() warns of a server's own TLS faults, and not of its clients'", async () => {
  const warning = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  afterTest(() => warning.mockRestore());
  let options = { ...asServer, requestCert: true };
  const server = await serve({ port: 0 }, (plain) => startTls(plain, options));
  await drain((await dial(server.address)).end('GET / HTTP/1.1\r\n\r\n'));
  await drain(nodeTls(await dial(server.address), { ...asClient, ...stranger }));
  options = { ...asServer, key: stranger.key };
  await drain(net.connect(server.address));
  await server.close();
  expect(warning.mock.calls.map(String)).toEqual([expect.stringContaining('key values mismatch')]);
});

test('the timeouts of the TLS connection replace those below', async () => {
  const pair = await connectedPair({ halfOpenTimeout: 1 });
  const [client, server] = await Promise.all([
    startTls(pair[0], { ...asClient, halfOpenTimeout: 0 }),
    startTls(pair[1], { ...asServer, halfOpenTimeout: 100 }),
  ]);
  await client.end();
  expect((await server.closed).message).toContain('100 ms');
  expect((await client.closed).code).toBe('ECONNRESET');
});

test('in mid-stream, earlier output goes first and buffered input is taken as the handshake', async () => {
  const [client, server] = await connectedPair({ autoFlush: false });
  await client.write('STARTTLS\r\n');
  const connecting = startTls(client, asClient);
  await server.peek('STARTTLS\r\n'.length + 1);
  expect(await server.readLine()).toBe('STARTTLS');
  const [near, far] = await Promise.all([connecting, startTls(server, asServer)]);
  await near.write('secret\n');
  await near.flush();
  expect(await far.readLine()).toBe('secret');
  expect(await failureOf(client.write('plain'))).toMatchObject({ code: 'ERR_MOVED' });
  expect(far.inner.remoteAddress).toEqual(client.inner.localAddress);
});

test('plaintext smuggled behind STARTTLS fails the handshake', async () => {
  const [conn, peer] = await withNodePeer();
  peer.write('STARTTLS\r\nMAIL FROM:<x>\r\n');
  await conn.readLine();
  expect((await failureOf(startTls(conn, asServer))).code).toMatch(/^ERR_SSL_/);
});

test('a relay terminates TLS, and passes a half-close on', async () => {
  const origin = net.createServer({ allowHalfOpen: true }, async (socket) =>
    socket.end(digest((await drain(socket)).bytes)),
  );
  const port = await listenOnNode(origin);
  let counts;
  const server = await serve({ port: 0 }, async (plain) => {
    counts = await relay(await startTls(plain, asServer), await connect({ host: '127.0.0.1', port }));
  });
  const data = randomBytes(3 << 20);
  expect(await text(nodeTls(await dial(server.address), asClient).end(data))).toBe(digest(data));
  await server.close();
  expect(counts).toEqual({ aToB: data.length, bToA: digest(data).length });
});

test('it runs over any transport, TLS included', async () => {
  let pair = memoryPair().map((transport) => new BufDuplexer(transport));
  for (let depth = 0; depth < 2; depth++)
    pair = await Promise.all([startTls(pair[0], asClient), startTls(pair[1], asServer)]);
  void pair[0].write('deep');
  const [received] = await Promise.all([pair[1].readToEnd(), pair[0].close()]);
  expect(String(received)).toBe('deep');
  pair[1].abort();
});

test('unref() lets the process exit, and ref() holds it again', async () => {
  const code = `const { startTls } = require('bufduplex/node');
    const options = JSON.parse(process.env.OPTIONS);
    Promise.all(require('bufduplex').socketPair().map((conn, side) => startTls(conn, options[side]))).then((pair) => {
      pair.forEach(({ inner }) => inner.unref());
      pair[0].inner.ref();
      setTimeout(() => { console.log('held'); pair[0].inner.unref(); }, 50).unref();
    });`;
  const { line, exited } = startNode(['-e', code], { env: { OPTIONS: JSON.stringify([asClient, asServer]) } });
  expect([await line(), await exited]).toEqual(['held', { code: 0, signal: null, stderr: '' }]);
});

test('it inherits the settings below, and takes its own', async () => {
  const pair = await connectedPair({ readerCapacity: 1000, writerCapacity: 2000 });
  const [conn] = await Promise.all([
    startTls(pair[0], { ...asClient, writerCapacity: 3000 }),
    startTls(pair[1], asServer),
  ]);
  expect([conn.readerCapacity, conn.writerCapacity]).toEqual([1000, 3000]);
});
