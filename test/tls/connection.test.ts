import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';

import { BufDuplexer, connect, copy, memoryPair, relay, secure, serve, socketPair, TlsSocket } from 'bufduplex';

import { digest } from '../node/support';
import { nodeTls } from '../node/tls-support';
import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { connectedPair, drain, withNodePeer } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';
import { describeEngines, dial, dialOnNode, engineOf, identity, securePair, serveTls, trust } from './support';

const asServer = { isServer: true, ...identity };

/** Writes until the kernel has taken all that it will. Returns what was written, the last of which is still with us. */
async function fillKernel(conn) {
  const written = [];
  for (let flushed = true; flushed;) {
    written.push(randomBytes(60_000));
    void conn.write(written.at(-1));
    const flushing = conn.flush();
    flushed = !(await isPending(flushing)) || !(await isPending(flushing));
  }
  return Buffer.concat(written);
}

describeEngines((engine) => {
  describe.each([
    ['client', trust, asServer],
    ['server', asServer, trust],
    ['TLS 1.2 client', { ...trust, maxVersion: 'TLSv1.2' }, asServer],
    ['TLS 1.2 server', { ...asServer, maxVersion: 'TLSv1.2' }, trust],
  ])('as a %s, against node:tls', (_name, ours, theirs) => {
    async function secured(options = {}, settings = {}) {
      const [plain, raw] = await withNodePeer(settings);
      const held = trackSocket(plain);
      const peer = nodeTls(raw.setNoDelay(), theirs);
      const [conn] = await Promise.all([secure(plain, { ...ours, ...options }), once(peer, 'secure')]);
      expect(engineOf(conn)).toBe(engine);
      return { conn, plain, peer, raw, held };
    }

    test('bytes go both ways, are counted as plaintext, and two ends release the descriptor', async () => {
      const { conn, peer, held } = await secured();
      const data = randomBytes(4 << 20);
      peer.pipe(peer);
      const pieces = [data.subarray(0, 5), data.subarray(5, 20_000), data.subarray(20_000)];
      const [echoed] = await Promise.all([conn.readToEnd(), conn.write(pieces).then(() => conn.end())]);
      expect(digest(echoed)).toBe(digest(data));
      expect([await conn.closed, held()]).toEqual([undefined, false]);
      expect([conn.inner.bytesRead, conn.inner.bytesWritten]).toEqual([data.length, data.length]);
    });

    test('a record that is larger than the reads, and the end behind it, need no further traffic', async () => {
      const { conn, peer } = await secured({}, { readerCapacity: 16 });
      const data = randomBytes(10_000);
      peer.end(data);
      const chunks = [];
      for (let chunk; (chunk = await conn.read()) !== null;) chunks.push(chunk);
      expect(digest(Buffer.concat(chunks))).toBe(digest(data));
    });

    test('a reset comes after the bytes before it, and frees the descriptor with no call', async () => {
      const { conn, peer, raw, held } = await secured({ requireCloseNotify: false });
      peer.write('a line\n', () => raw.resetAndDestroy());
      expect([(await conn.closed).code, held()]).toEqual(['ECONNRESET', false]);
      expect(await conn.readLine()).toBe('a line');
      expect(await failureOf(conn.read())).toMatchObject({ code: 'ECONNRESET' });
    });

    test.each([
      ['between records', Buffer.alloc(0)],
      ['inside a record', Buffer.from([23, 3, 3, 0, 40, 1, 2, 3])],
    ])('an end %s, without close_notify, is an error', async (_, tail) => {
      const { conn, peer, raw, held } = await secured();
      peer.write('cut', () => raw.end(tail));
      expect(String(await conn.readExact(3))).toBe('cut');
      expect([(await failureOf(conn.read())).code, held()]).toEqual(['ERR_UNEXPECTED_EOF', false]);
    });

    test('without requireCloseNotify it is an end, and the output goes on', async () => {
      const { conn, peer, raw } = await secured({ requireCloseNotify: false });
      peer.write('cut', () => raw.end());
      expect(String(await conn.readToEnd())).toBe('cut');
      await conn.write('answer');
      expect(String((await once(peer, 'data'))[0])).toBe('answer');
    });

    test('a corrupt record comes after the bytes before it, and leaves no error behind for node:crypto', async () => {
      const { conn, peer, raw, held } = await secured();
      peer.write('sound', () => raw.write(Buffer.concat([Buffer.from([23, 3, 3, 0, 40]), randomBytes(40)])));
      expect([(await conn.closed).code, held()]).toEqual([expect.stringMatching(/^ERR_SSL_/), false]);
      expect(String(await conn.read())).toBe('sound');
      expect((await failureOf(conn.read())).code).toMatch(/^ERR_SSL_/);
      expect(() => generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' })).not.toThrow();
    });

    test('flush() and close() wait for ciphertext that the kernel had no room for', async () => {
      const { conn, peer, held } = await secured();
      peer.pause();
      const written = await fillKernel(conn);
      const closing = conn.shutdown();
      expect([await isPending(closing), held()]).toEqual([true, true]);
      const [{ bytes, error }] = await Promise.all([drain(peer.resume()), closing]);
      expect([digest(bytes), error, held()]).toEqual([digest(written), undefined, false]);
    });

    test('close() gives up on a peer that uploads and never reads', async () => {
      const { conn, peer, held } = await secured({}, { closeTimeout: 200 });
      const upload = setInterval(() => peer.write('noise'), 2);
      afterTest(() => clearInterval(upload));
      void conn.write(Buffer.alloc(32 << 20));
      expect([(await failureOf(conn.close())).code, held()]).toEqual(['ETIMEDOUT', false]);
    });

    test('a timeout leaves a complete reply with the kernel, close_notify included', async () => {
      const { conn, peer, held } = await secured({}, { closeTimeout: 100 });
      conn.inner.setSendBufferSize(1 << 20);
      peer.pause();
      const data = randomBytes(300_000);
      await conn.write(data);
      await conn.close().catch((error) => expect(error.code).toBe('ETIMEDOUT'));
      expect(held()).toBe(false);
      const { bytes, error } = await drain(peer.resume());
      expect([digest(bytes), error]).toEqual([digest(data), undefined]);
    });
  });

  test('both sides know the facts of the session, also after the release', async () => {
    const [client, server] = await securePair(
      { servername: 'localhost', ALPNProtocols: ['a', 'b', 'c'], ciphers: 'TLS_AES_128_GCM_SHA256' },
      { ALPNProtocols: Buffer.from('\x01c\x01b') },
    );
    const addresses = [client.inner.localAddress, client.inner.remoteAddress];
    await Promise.all([client.close(), server.close()]);
    const shared = { protocol: 'TLSv1.3', cipher: 'TLS_AES_128_GCM_SHA256', alpnProtocol: 'c', sessionReused: false };
    for (const [name, value] of Object.entries({ ...shared, servername: 'localhost', encrypted: true, fd: -1 }))
      expect([name, client.inner[name], server.inner[name]]).toEqual([name, value, value]);
    expect([client.inner.authorized, client.inner.peerCertificate.toString()]).toEqual([true, identity.cert]);
    expect(client.inner.getPeerCertificate().subject.CN).toBe('test');
    expect([server.inner.authorized, server.inner.peerCertificate, server.inner.session]).toEqual([
      false,
      undefined,
      undefined,
    ]);
    expect(server.inner.getPeerCertificate()).toEqual({});
    expect([server.inner.remoteAddress, server.inner.localAddress]).toEqual(addresses);
    expect(client.inner).toBeInstanceOf(TlsSocket);
  });

  test('a client that writes and closes at once is read to a clean end', async () => {
    const [client, server] = await securePair();
    void client.write('whole');
    await client.close();
    expect(String(await server.readToEnd())).toBe('whole');
    await server.close();
  });

  test('answering a peer that has closed with close_notify is no failure', async () => {
    // Only the addon can tell afterwards that an end was waiting unread.
    for (const readsFirst of engine === 'addon' ? [true, false] : [true]) {
      const [client, server] = await securePair();
      await server.write('asked');
      await client.readExact(5);
      void client.write('bye');
      await client.shutdown();
      if (!readsFirst) await server.end();
      expect(String(await server.readToEnd())).toBe('bye');
      await server.end();
      expect(await server.closed).toBeUndefined();
    }
  });

  test('writing to a peer that has closed is one', async () => {
    const [client, server] = await securePair();
    await client.shutdown();
    await server.readToEnd();
    void server.write('too late');
    expect((await failureOf(server.close())).code).toMatch(/^(EPIPE|ECONNRESET)$/);
  });

  test('a server may not be made to renegotiate', async () => {
    const server = await serveTls({ ...identity, maxVersion: 'TLSv1.2' }, (conn) => copy(conn, conn));
    const client = dialOnNode(server.address).resume();
    await once(client, 'secureConnect');
    const outcome = new Promise((resolve) => {
      client.once('error', () => resolve('refused')).once('close', () => resolve('refused'));
      client.renegotiate({}, (error) => resolve(error ? 'refused' : 'renegotiated'));
    });
    expect(await outcome).toBe('refused');
  });

  describe('secure()', () => {
    test('sends earlier output first, takes buffered input as the handshake, and shares its life', async () => {
      const [client, server] = await connectedPair({ autoFlush: false });
      await client.write('STARTTLS\r\n');
      const connecting = secure(client, trust);
      await server.peek('STARTTLS\r\n'.length + 1);
      expect(await server.readLine()).toBe('STARTTLS');
      const [near, far] = await Promise.all([connecting, secure(server, asServer)]);
      await near.write('secret\n');
      await near.flush();
      expect(await far.readLine()).toBe('secret');
      expect(await failureOf(client.write('plain'))).toMatchObject({ code: 'ERR_MOVED' });
      await near.write('last');
      const [rest] = await Promise.all([far.readToEnd(), client.close()]);
      expect([String(rest), await near.closed]).toEqual(['last', undefined]);
    });

    test('takes plaintext that was smuggled behind STARTTLS for a bad handshake', async () => {
      const [conn, peer] = await withNodePeer();
      peer.write('STARTTLS\r\nMAIL FROM:<x>\r\n');
      await conn.readLine();
      expect((await failureOf(secure(conn, asServer))).code).toMatch(/^ERR_SSL_/);
    });

    test('is closed, after its output, by the server whose handler called it', async () => {
      const data = randomBytes(50_000);
      await using server = await serve({ port: 0 }, async (plain) => (await secure(plain, asServer)).write(data));
      expect(digest(await (await dial(server.address, trust)).readToEnd())).toBe(digest(data));
    });

    test.each([
      ['memory', () => memoryPair().map((transport) => new BufDuplexer(transport))],
      ['a socket pair', () => socketPair()],
    ])('runs over %s, and over itself', async (_, open) => {
      let pair = open();
      afterTest(() => pair.forEach((conn) => conn.abort()));
      for (let depth = 0; depth < 2; depth++)
        pair = await Promise.all([secure(pair[0], trust), secure(pair[1], asServer)]);
      void pair[0].write('deep');
      const [received] = await Promise.all([pair[1].readToEnd(), pair[0].close()]);
      expect([String(received), pair[1].inner.remoteAddress]).toEqual(['deep', { path: '' }]);
    });

    describe.each([
      ['client', trust],
      ['server', asServer],
    ])('frees the descriptor of a %s', (_name, role) => {
      test.each([
        ['whose peer ends', (peer) => peer.end(), () => ({}), /^ERR_UNEXPECTED_EOF$/],
        ['whose peer resets', (peer) => peer.resetAndDestroy(), () => ({}), /^ECONNRESET$/],
        ['whose peer speaks no TLS', (peer) => peer.end('HTTP/1.1 400 Bad Request\r\n\r\n'), () => ({}), /^ERR_SSL_/],
        ['whose peer is silent', () => {}, () => ({ handshakeTimeout: 20 }), /^ETIMEDOUT$/],
        ['that is closed', (_peer, conn) => void conn.close(), () => ({}), /^ERR_CLOSED$/],
        ['that is cancelled', () => {}, () => ({ signal: AbortSignal.timeout(20) }), /^TimeoutError$/],
        ['that was cancelled already', () => {}, () => ({ signal: AbortSignal.abort() }), /^AbortError$/],
      ])('%s', async (_, act, options, outcome) => {
        const [conn, peer] = await withNodePeer();
        const held = trackSocket(conn);
        const starting = secure(conn, { ...role, ...options() });
        act(peer, conn);
        const { code, name } = await failureOf(starting);
        expect(typeof code === 'string' ? code : name).toMatch(outcome);
        expect(held()).toBe(false);
      });
    });

    test('delivers its alert', async () => {
      const pair = await connectedPair();
      const outcomes = await Promise.all([
        failureOf(secure(pair[0], { maxVersion: 'TLSv1.2' })),
        failureOf(secure(pair[1], { ...asServer, minVersion: 'TLSv1.3' })),
      ]);
      expect(outcomes.map(({ code }) => code)).toEqual([
        'ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION',
        'ERR_SSL_UNSUPPORTED_PROTOCOL',
      ]);
    });

    test('leaves the connection as it was if the options are bad or a read waits', async () => {
      const [conn, peer] = await withNodePeer();
      expect((await failureOf(secure(conn, { isServer: true }))).message).toContain('"cert"');
      const reading = conn.readLine();
      expect((await failureOf(secure(conn, trust))).code).toBe('ERR_BUSY');
      peer.write('plain\n');
      expect(await reading).toBe('plain');
      await conn.write('plain too');
      expect(String((await once(peer, 'data'))[0])).toBe('plain too');
    });
  });

  describe.each([
    ['terminates', true, false],
    ['originates', false, true],
    ['terminates and originates', true, true],
  ])('a relay that %s TLS', (_name, front, back) => {
    async function startProxy(handler) {
      const origin = await serveTls(back ? identity : undefined, handler);
      const outcomes = [];
      const proxy = await serveTls(front ? identity : undefined, async (client) => {
        const upstream = await connect({ ...origin.address, tls: back && trust });
        const reads = [client, upstream].map((conn) => jest.spyOn(conn.channel.reader, 'consume'));
        const counts = await relay(client, upstream).catch((error) => error);
        outcomes.push({
          counts,
          readInJavaScript: reads.flatMap(({ mock }) => mock.calls.flat()).reduce((a, b) => a + b, 0),
        });
      });
      return { client: await dial(proxy.address, front && trust), outcomes };
    }

    test('passes bulk and a half-close on to a slow reader, in the addon where it can', async () => {
      const { client, outcomes } = await startProxy(async (conn) => conn.write(await conn.readToEnd()));
      const data = randomBytes(12 << 20);
      client.inner.setReceiveBufferSize(64 << 10);
      await client.write(data);
      await client.end();
      expect(digest(await client.readToEnd())).toBe(digest(data));
      await until(() => outcomes.length > 0);
      expect(outcomes[0].counts).toEqual({ aToB: data.length, bToA: data.length });
      expect(outcomes[0].readInJavaScript < 1 << 20).toBe(engine === 'addon');
    });

    test('passes a failure on as a failure, after the bytes before it', async () => {
      const { client } = await startProxy(async (conn) => {
        await conn.write('partial');
        await conn.readExact(1);
        conn.abort();
      });
      expect(String(await client.readExact(7))).toBe('partial');
      await client.write('!');
      expect((await failureOf(client.readToEnd())).code).toBe('ECONNRESET');
    });
  });

  test('a relay does not pass a forged end on as an end', async () => {
    let origin;
    const { address } = await serveTls(undefined, (conn) => (origin = failureOf(conn.readToEnd())));
    const proxy = await serveTls(identity, async (client) => relay(client, await connect(address)));
    const raw = net.connect(proxy.address).on('error', () => {});
    nodeTls(raw, trust).write('cut', () => raw.end());
    await until(() => origin !== undefined && proxy.errors.length > 0);
    expect([(await origin).code, proxy.errors[0].code]).toEqual(['ECONNRESET', 'ERR_UNEXPECTED_EOF']);
  });
});
