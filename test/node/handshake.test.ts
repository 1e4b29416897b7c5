import { text } from 'node:stream/consumers';
import tls from 'node:tls';

import { connect, serve } from 'bufduplex';
import { startTls } from 'bufduplex/node';

import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { withNodePeer } from '../support/peers';
import { failureOf } from '../support/wait';
import { asClient, asServer, identity, shakeHands, stranger } from './tls-support';

describe('certificates', () => {
  test.each([
    ['of an unknown authority', {}, identity, 'DEPTH_ZERO_SELF_SIGNED_CERT'],
    ['that lacks the address dialled', { ca: stranger.cert }, stranger, 'ERR_TLS_CERT_ALTNAME_INVALID'],
    ['for another name', { ...asClient, servername: 'other.test' }, identity, 'ERR_TLS_CERT_ALTNAME_INVALID'],
    [
      'with an undefined rejectUnauthorized',
      { rejectUnauthorized: undefined },
      identity,
      'DEPTH_ZERO_SELF_SIGNED_CERT',
    ],
  ])('a client refuses one %s, and frees the descriptor', async (_, options, shown, code) => {
    const { client, held } = await shakeHands(options, { isServer: true, ...shown });
    expect([client.reason.code, held[0]]).toEqual([code, false]);
  });

  test('rejectUnauthorized: false lets one through, and says so', async () => {
    const { client } = await shakeHands({ rejectUnauthorized: false }, asServer);
    expect(client.value.inner.socket.authorized).toBe(false);
  });

  test('the name given to connect() is asked for and verified, and ALPN is agreed', async () => {
    const SNICallback = (name, done) =>
      done(null, tls.createSecureContext(name === 'elsewhere.test' ? stranger : identity));
    const server = await serve({ port: 0 }, (plain) =>
      startTls(plain, { isServer: true, SNICallback, ALPNProtocols: ['b'] }),
    );
    afterTest(() => server.close());
    const lookup = (_name, _options, done) => done(null, [{ address: '127.0.0.1', family: 4 }]);
    const plain = await connect({ host: 'elsewhere.test', port: server.address.port, lookup });
    await using conn = await startTls(plain, { ca: stranger.cert, ALPNProtocols: ['a', 'b'] });
    expect(conn.inner.socket).toMatchObject({ authorized: true, alpnProtocol: 'b' });
    expect(await conn.read()).toBeNull();
  });

  const mutual = { ...asServer, requestCert: true, ca: identity.cert };

  test.each([
    ['an untrusted', stranger, /^DEPTH_ZERO_SELF_SIGNED_CERT$/],
    ['no', {}, /^ERR_SSL_PEER_DID_NOT_RETURN_A_CERTIFICATE$/],
  ])('a server that asks refuses a client with %s certificate', async (_, shown, code) => {
    const { server, held } = await shakeHands({ ...asClient, ...shown }, mutual);
    expect(server.reason.code).toMatch(code);
    expect(held[1]).toBe(false);
  });

  test.each([
    ['TLSv1.2', identity, 'true'],
    ['TLSv1.3', identity, 'true'],
    ['TLSv1.3', {}, 'false'],
  ])('a shared secureContext serves a client that resumes, and judges it as before (%#)', async (...given) => {
    const [maxVersion, shown, authorized] = given;
    const secureContext = tls.createSecureContext({ ...identity, ca: identity.cert, maxVersion });
    await using server = await serve({ port: 0 }, async (plain) => {
      const conn = await startTls(plain, { ...mutual, secureContext, rejectUnauthorized: false });
      await conn.write(`${conn.inner.socket.isSessionReused()} ${conn.inner.socket.authorized}`);
    });
    let session;
    for (const reused of [false, true]) {
      const client = tls.connect({ ...server.address, ...asClient, ...shown, session });
      expect(await text(client.on('session', (saved) => (session = saved)))).toBe(`${reused} ${authorized}`);
    }
  });

  test('a server reports whether it trusts the client', async () => {
    const trusted = await shakeHands({ ...asClient, ...identity }, mutual);
    const tolerated = await shakeHands({ ...asClient, ...stranger }, { ...mutual, rejectUnauthorized: false });
    expect([trusted, tolerated].map(({ server }) => server.value.inner.socket.authorized)).toEqual([true, false]);
  });
});

describe('a failed handshake frees the descriptor', () => {
  test('on both sides, and the alert reaches the peer', async () => {
    const { client, server, held } = await shakeHands(
      { maxVersion: 'TLSv1.2' },
      { ...asServer, minVersion: 'TLSv1.3' },
    );
    expect([client.reason.code, server.reason.code]).toEqual([
      'ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION',
      'ERR_SSL_UNSUPPORTED_PROTOCOL',
    ]);
    expect(held).toEqual([false, false]);
  });

  describe.each([
    ['client', asClient],
    ['server', asServer],
  ])('of a %s', (_name, role) => {
    test.each([
      ['ends', (peer) => peer.end(), () => ({}), /^ERR_UNEXPECTED_EOF$/],
      ['resets', (peer) => peer.resetAndDestroy(), () => ({}), /^ECONNRESET$/],
      ['speaks no TLS', (peer) => peer.write('HTTP/1.1 400 Bad Request\r\n\r\n'), () => ({}), /^ERR_SSL_/],
      ['is silent', () => {}, () => ({ handshakeTimeout: 20 }), /^ETIMEDOUT$/],
      ['is given up on', () => {}, () => ({ signal: AbortSignal.timeout(20) }), /^TimeoutError$/],
      ['was given up on already', () => {}, () => ({ signal: AbortSignal.abort() }), /^AbortError$/],
    ])('whose peer %s', async (_, act, options, outcome) => {
      const [conn, peer] = await withNodePeer();
      const held = trackSocket(conn);
      const starting = startTls(conn, { ...role, ...options() });
      act(peer);
      const { code, name } = await failureOf(starting);
      expect(typeof code === 'string' ? code : name).toMatch(outcome);
      expect(held()).toBe(false);
    });
  });
});

test.each([
  [{ rejectUnauthorised: false }, '"rejectUnauthorised"'],
  [{ rejectUnauthorized: 0 }, '"rejectUnauthorized"'],
  [{ ALPNProtocols: 'h2' }, '"ALPNProtocols"'],
  [{ ca: 5 }, 'options.ca'],
  [{ secureContext: {} }, 'context'],
  [{ session: 5 }, 'Session'],
  [{ isServer: true }, '"cert"'],
  [{ isServer: true, cert: identity.cert }, '"key"'],
  [{ ...asServer, key: stranger.key }, 'mismatch'],
])('bad options leave the connection as it was (%#)', async (options, message) => {
  const [conn, peer] = await withNodePeer();
  peer.end('unread\n');
  await conn.peek(1);
  expect((await failureOf(startTls(conn, options))).message).toContain(message);
  await new Promise(setImmediate);
  expect(await conn.readLine()).toBe('unread');
  await conn.write('plain');
  await conn.close();
  expect(await text(peer)).toBe('plain');
});
