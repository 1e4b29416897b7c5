import { execFileSync } from 'node:child_process';
import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { inspect } from 'node:util';

import { connect, copy, listen, serve, stats, TlsContext } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { drain, scratchFile } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';
import { authority, issue } from './pki';
import { describeEngines, dial, engineOf, identity, serveTls, trust } from './support';

const echo = (conn) => copy(conn, conn);

function encrypted(key, passphrase) {
  return createPrivateKey(key).export({ type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase });
}

function archive({ key, cert }, passphrase) {
  const file = scratchFile(key + cert);
  return execFileSync('openssl', ['pkcs12', '-export', '-in', file, '-passout', `pass:${passphrase}`]);
}

async function dialRaw(address) {
  const socket = net.connect(address).on('error', () => {});
  afterTest(() => socket.destroy());
  await once(socket, 'connect');
  return socket;
}

async function expectEcho(conn) {
  await conn.write('ping\n');
  expect(await conn.readLine()).toBe('ping');
}

function watchWarnings() {
  const warning = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  afterTest(() => warning.mockRestore());
  return () => warning.mock.calls.map(([error]) => error.message);
}

let root;
let middle;
let leaf;
let rsaLeaf;

beforeAll(async () => {
  root = await authority();
  middle = await authority({ issuer: root });
  [leaf, rsaLeaf] = await Promise.all([issue({ issuer: middle }), issue({ issuer: middle, type: 'rsa' })]);
});

describe('bad options fail at start-up, naming the cause', () => {
  test.each([
    [() => ({ ...identity, key: encrypted(identity.key, 'right'), passphrase: 'wrong' }), /"key".*passphrase is wrong/],
    [() => ({ ...identity, key: encrypted(identity.key, 'right') }), /"key".*passphrase is wrong/],
    [() => ({ pfx: archive(identity, 'right'), passphrase: 'wrong' }), /"pfx".*passphrase/],
    [() => ({ pfx: Buffer.from('junk') }), /"pfx"/],
    [() => ({ ...identity, key: leaf.identity.key }), /"key" does not match/],
    [() => ({ ...identity, key: rsaLeaf.identity.key }), /"key" does not match/],
    [() => ({ ...identity, key: identity.cert }), /"key" holds no private key/],
    [() => ({ ...identity, cert: identity.key }), /"cert" holds no certificate/],
    [() => ({ ...identity, ca: identity.key }), /"ca" holds no certificate/],
    ...['key', 'cert', 'ca', 'crl'].map((name) => [
      () => ({ ...identity, [name]: './file.pem' }),
      `"${name}" is not PEM`,
    ]),
    [() => ({ ...identity, crl: identity.cert }), /CRL/],
    [() => ({ cert: identity.cert }), /"key" and "cert" go together/],
    [() => ({}), /needs the options "key" and "cert"/],
    [() => ({ ...identity, ciphers: 'NO-SUCH-CIPHER' }), /no cipher match/],
    [() => ({ ...identity, ecdhCurve: 'no-such-curve' }), /ECDH curve/],
    [() => ({ ...identity, minVersion: 'TLSv2' }), /"minVersion"/],
    [() => ({ ...identity, ticketKeys: Buffer.alloc(47) }), /"ticketKeys"/],
    [() => ({ ...identity, ALPNProtocols: [''] }), /"ALPNProtocols"/],
    [() => ({ ...identity, ALPNProtocols: Buffer.from('\x05h2') }), /"ALPNProtocols"/],
    [() => ({ ...identity, rejectUnauthorised: false }), /"rejectUnauthorised"/],
    [() => ({ ...identity, key: 5 }), /"key"/],
    [() => ({ context: {} }), /"context"/],
    [() => ({ context: new TlsContext(identity), ca: identity.cert }), /"ca" does not go with "context"/],
    [() => true, /"tls"/],
  ])('%#: %p', async (options, message) => {
    for (const start of [listen, (given) => serve(given, echo)])
      expect((await failureOf(start({ port: 0, tls: options() }))).message).toMatch(message);
    expect(stats().listeners).toBe(0);
  });

  test('and before a client connects', async () => {
    await using listener = await listen({ port: 0 });
    const accepting = listener.accept();
    expect((await failureOf(connect({ ...listener.address, tls: { ca: 'ca.pem' } }))).message).toContain('"ca"');
    expect(await isPending(accepting)).toBe(true);
  });
});

test('a context does not show its key when it is logged', () => {
  expect(inspect(new TlsContext(identity), { depth: 9 })).toBe('TlsContext {}');
});

describeEngines((engine) => {
  test.each([
    ['an encrypted key', () => ({ ...leaf.identity, key: encrypted(leaf.identity.key, 'pä'), passphrase: 'pä' })],
    [
      'a key with its own passphrase',
      () => ({ ...leaf.identity, key: [{ pem: encrypted(leaf.identity.key, 'b'), passphrase: 'b' }] }),
    ],
    ['an archive', () => ({ pfx: archive(leaf.identity, 'secret'), passphrase: 'secret' })],
    ['an archive with no passphrase', () => ({ pfx: [{ buf: archive(leaf.identity, '') }] })],
    [
      'one file for both',
      () => ({ key: leaf.identity.key + leaf.identity.cert, cert: leaf.identity.key + leaf.identity.cert }),
    ],
  ])('either side can show %s', async (_, credentials) => {
    const options = { ...credentials(), ca: root.pem };
    const server = await serveTls({ ...options, requestCert: true }, (conn) =>
      conn.write(conn.inner.peerCertificate.subject),
    );
    const conn = await dial(server.address, options);
    expect([engineOf(conn), conn.inner.peerCertificate.subject]).toEqual([engine, leaf.subject]);
    expect(String(await conn.readToEnd())).toBe(leaf.subject);
  });

  test('a server with two types of key shows the one that the client can use', async () => {
    const both = [leaf, rsaLeaf].map((each) => each.identity);
    const { address } = await serveTls({ key: both.map(({ key }) => key), cert: both.map(({ cert }) => cert) }, echo);
    for (const [ciphers, { subject }] of [
      ['aECDSA', leaf],
      ['aRSA', rsaLeaf],
    ]) {
      const { inner } = await dial(address, { ca: root.pem, maxVersion: 'TLSv1.2', ciphers });
      expect(inner.peerCertificate.subject).toBe(subject);
    }
  });

  test('update() renews the certificate for new connections, and a bad one changes nothing', async () => {
    const key = Buffer.from(identity.key);
    const context = new TlsContext({ ...identity, key, maxVersion: 'TLSv1.2' });
    key.fill(0);
    const { address } = await serveTls({ context }, echo);
    const before = await dial(address, trust);
    expect(() => context.update({ cert: leaf.identity.cert })).toThrow('does not match');
    await expectEcho(await dial(address, trust));
    for (const renewed of [{ pfx: archive(rsaLeaf.identity, '') }, leaf.identity]) {
      context.update(renewed);
      const { inner } = await dial(address, { ca: root.pem });
      expect([inner.protocol, inner.peerCertificate.subject]).toEqual([
        'TLSv1.2',
        (renewed.pfx ? rsaLeaf : leaf).subject,
      ]);
    }
    await expectEcho(before);
  });

  test('update() keeps the passphrase, for a renewed key or archive', async () => {
    const locked = ({ key, cert }, passphrase) => ({ key: encrypted(key, passphrase), cert });
    const context = new TlsContext({ ...locked(identity, 'first'), passphrase: 'first' });
    const { address } = await serveTls({ context }, echo);
    for (const [renewed, { subject }] of [
      [locked(leaf.identity, 'first'), leaf],
      [{ pfx: archive(rsaLeaf.identity, 'second'), passphrase: 'second' }, rsaLeaf],
      [locked(leaf.identity, 'second'), leaf],
    ]) {
      context.update(renewed);
      expect((await dial(address, { ca: root.pem })).inner.peerCertificate.subject).toBe(subject);
    }
  });

  test('selectContext picks by name, may take its time, and delays nobody else', async () => {
    const named = await issue({ issuer: middle, names: ['slow.test'] });
    let answer;
    const asked = [];
    const selectContext = (name) => {
      asked.push(name);
      return name === 'slow.test' ? new Promise((resolve) => (answer = resolve)) : undefined;
    };
    const { address } = await serveTls({ ...identity, selectContext }, (conn) =>
      conn.write(conn.inner.servername ?? 'none'),
    );
    const slow = dial(address, { ca: root.pem, servername: 'slow.test' });
    await until(() => answer !== undefined);
    expect(String(await (await dial(address, trust)).readToEnd())).toBe('none');
    expect(String(await (await dial(address, { ...trust, servername: 'localhost' })).readToEnd())).toBe('localhost');
    answer(new TlsContext(named.identity));
    expect(String(await (await slow).readToEnd())).toBe('slow.test');
    expect(asked).toEqual(['slow.test', 'localhost']);
  });

  test.each([
    ['throws', () => JSON.parse('{'), /JSON/],
    ['rejects', () => Promise.reject(new Error('no such tenant')), /no such tenant/],
    ['gives something else', () => identity, /must be a TlsContext/],
    ['gives no certificate', () => new TlsContext(trust), /has no certificate/],
    ['never answers', () => new Promise(() => {}), /more than 300 ms/],
  ])('a selectContext that %s fails that handshake', async (_, selectContext, message) => {
    const server = await serveTls({ selectContext, handshakeTimeout: 300 }, echo);
    await failureOf(dial(server.address, { ...trust, servername: 'localhost' }));
    await until(() => server.errors.length > 0);
    expect([server.errors[0].message, server.connections]).toEqual([expect.stringMatching(message), 0]);
  });

  test('bad handshakes reach onError, free their descriptors and disturb nobody', async () => {
    const handler = jest.fn(echo);
    const server = await serveTls(identity, handler);
    const sound = await dial(server.address, trust);
    const stalled = await dialRaw(server.address);
    stalled.write(Buffer.from([22, 3, 1, 0, 200, 1]));
    await drain((await dialRaw(server.address)).end('GET / HTTP/1.1\r\n\r\n'));
    await expectEcho(await dial(server.address, trust));
    await until(() => server.errors.length === 1);
    await drain(stalled.end());
    await until(() => server.errors.length === 2);
    expect(server.errors.map(({ code }) => code)).toEqual(['ERR_SSL_HTTP_REQUEST', 'ERR_UNEXPECTED_EOF']);
    expect([server.connections, handler.mock.calls.length]).toEqual([2, 2]);
    await expectEcho(sound);
  });

  test("a server warns of its own faults, and not of its clients'", async () => {
    const warnings = watchWarnings();
    const selectContext = () => Promise.reject(new Error('no such tenant'));
    const options = { ...identity, requestCert: true, ca: root.pem, selectContext };
    const server = await serveTls(options, echo, { onError: undefined });
    await drain((await dialRaw(server.address)).end('GET / HTTP/1.1\r\n\r\n'));
    for (const more of [{}, identity, { servername: 'localhost' }])
      await failureOf(dial(server.address, { ...trust, ...more }).then((conn) => conn.read()));
    await until(() => server.connections === 0);
    expect(warnings()).toEqual(['no such tenant']);
  });

  test('a handshake counts toward maxConnections until it is over', async () => {
    const server = await serveTls(identity, echo, { maxConnections: 1 });
    const stalled = await dialRaw(server.address);
    await until(() => server.connections === 1);
    const waiting = dial(server.address, trust);
    expect(await isPending(waiting)).toBe(true);
    stalled.destroy();
    await expectEcho(await waiting);
  });

  test('closing a server drops its handshakes without waiting for them', async () => {
    const server = await serveTls(identity, echo);
    const stalled = await dialRaw(server.address);
    await until(() => server.connections === 1);
    await Promise.all([server.close({ grace: Infinity }), drain(stalled)]);
    expect(server.errors).toEqual([]);
  });

  test('a listener hands out finished handshakes, loses none to a cancellation, and drops the rest on close', async () => {
    const warnings = watchWarnings();
    const listener = await listen({ port: 0, tls: identity });
    afterTest(() => listener.close());
    const stalled = await dialRaw(listener.address);
    (await dialRaw(listener.address)).end('GET / HTTP/1.1\r\n\r\n').resume();
    const dialling = Promise.all([0, 1, 2].map(() => dial(listener.address, trust)));
    const controller = new AbortController();
    const cancelled = failureOf(listener.accept({ signal: controller.signal }));
    const first = listener.accept();
    controller.abort();
    await cancelled;
    const accepted = [await first, await listener.accept(), await listener.accept()];
    afterTest(() => accepted.forEach((conn) => conn.abort()));
    const portsOf = (conns, side) => conns.map(({ inner }) => inner[side].port).sort();
    expect(portsOf(accepted, 'remoteAddress')).toEqual(portsOf(await dialling, 'localAddress'));
    const last = listener.accept();
    await Promise.all([listener.close(), drain(stalled)]);
    expect([await last, accepted[0].inner.protocol, warnings()]).toEqual([null, 'TLSv1.3', []]);
  });

  test('connect() asks for the name that it was given, and can be cancelled in the handshake', async () => {
    const server = await serveTls(identity, (conn) => conn.write(conn.inner.servername));
    const lookup = (_name, _options, done) => done(null, [{ address: '127.0.0.1', family: 4 }]);
    const { port } = server.address;
    expect(String(await (await dial({ host: 'localhost', port, lookup }, trust)).readToEnd())).toBe('localhost');
    expect((await failureOf(dial({ host: 'other.test', port, lookup }, trust))).code).toBe(
      'ERR_TLS_CERT_ALTNAME_INVALID',
    );

    await using silent = await listen({ port: 0 });
    const controller = new AbortController();
    const connecting = failureOf(connect({ ...silent.address, tls: true, signal: controller.signal }));
    await using conn = await silent.accept();
    await conn.peek(1);
    controller.abort();
    expect([await connecting, (await conn.closed).code]).toEqual([controller.signal.reason, 'ECONNRESET']);
  });
});
