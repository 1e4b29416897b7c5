import { once } from 'node:events';
import tls from 'node:tls';

import { TlsContext } from 'bufduplex';
import fc from 'fast-check';

import { drain, scratchFile, startNode } from '../support/peers';
import { failureOf, until } from '../support/wait';
import { authority, issue, revoke } from './pki';
import { describeEngines, dial, dialOnNode, identity, serveOnNode, serveTls, trust, verdictsOn } from './support';

let root;
let middle;
let stranger;

beforeAll(async () => {
  [root, stranger] = await Promise.all([authority(), authority()]);
  middle = await authority({ issuer: root });
});

async function revoked(certificate, issuer) {
  const lists = [await revoke(root, ...(issuer === root ? [middle] : [])), await revoke(middle, certificate)];
  return [certificate, { crl: issuer === root ? [lists[0], await revoke(middle)] : lists }];
}

/** Each gives a certificate with a fault in its chain, and what else the verifier needs. */
const BAD_CHAINS = [
  ['an unknown issuer', 'UNABLE_TO_VERIFY_LEAF_SIGNATURE', async () => [await issue({ issuer: stranger })]],
  ['no issuer', 'DEPTH_ZERO_SELF_SIGNED_CERT', async () => [await issue()]],
  ['an expired certificate', 'CERT_HAS_EXPIRED', async () => [await issue({ issuer: middle, days: [-2, -1] })]],
  ['one not yet valid', 'CERT_NOT_YET_VALID', async () => [await issue({ issuer: middle, days: [1, 2] })]],
  ['a revoked one', 'CERT_REVOKED', async () => revoked(await issue({ issuer: middle }), middle)],
  ['a revoked issuer', 'CERT_REVOKED', async () => revoked(await issue({ issuer: middle }), root)],
  [
    'an issuer with no CRL',
    'UNABLE_TO_GET_CRL',
    async () => [await issue({ issuer: middle }), { crl: await revoke(root) }],
  ],
  ['a leaf as issuer', /^INVALID_(CA|PURPOSE)$/, async () => [await issue({ issuer: await issue({ issuer: root }) })]],
].map(([name, code, make]) => {
  let made;
  return [name, code, () => (made ??= make())];
});

/** What a client with `options` is told by `address`, and the session that it is left with. */
async function visit(address, options) {
  let session;
  const socket = dialOnNode(address, options).on('session', (latest) => (session = latest));
  socket.on('close', () => socket.emit('end'));
  return { told: String((await drain(socket)).bytes), session };
}

const greet = (conn) => conn.write(`${conn.inner.authorized}${conn.inner.sessionReused ? ' again' : ''}`);

describeEngines(() => {
  describe('a client', () => {
    test.each(BAD_CHAINS)("refuses %s, with node:tls's code", async (_, code, make) => {
      const [shown, options] = await make();
      const address = await serveOnNode(shown.identity, () => {});
      const { ours, node } = await verdictsOn(address, { ca: root.pem, ...options });
      expect(ours).toMatch(code);
      expect(ours).toBe(node);
      const { inner } = await dial(address, { ca: root.pem, ...options, rejectUnauthorized: false });
      expect([inner.authorized, inner.authorizationError]).toEqual([false, node]);
    });

    test.each([
      [['example.test'], { servername: 'example.test' }, 'accepted'],
      [['*.example.test'], { servername: 'a.example.test' }, 'accepted'],
      [['127.0.0.1'], {}, 'accepted'],
      [['example.test'], { servername: 'other.test' }, 'ERR_TLS_CERT_ALTNAME_INVALID'],
      [['*.example.test'], { servername: 'a.b.example.test' }, 'ERR_TLS_CERT_ALTNAME_INVALID'],
      [['localhost', '127.0.0.2'], {}, 'ERR_TLS_CERT_ALTNAME_INVALID'],
    ])('takes the names %j, given %j, as %s', async (names, options, verdict) => {
      const address = await serveOnNode((await issue({ issuer: middle, names })).identity, () => {});
      expect(await verdictsOn(address, { ca: root.pem, ...options })).toEqual({ ours: verdict, node: verdict });
    });

    test.each([
      [{ minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT@SECLEVEL=0' }, {}],
      [{ maxVersion: 'TLSv1.2' }, { minVersion: 'TLSv1.3' }],
      [{ maxVersion: 'TLSv1.2' }, { ciphers: 'TLS_AES_128_GCM_SHA256' }],
      [{ ciphers: 'TLS_AES_256_GCM_SHA384' }, { ciphers: 'TLS_AES_128_GCM_SHA256' }],
      [{ ecdhCurve: 'P-384', minVersion: 'TLSv1.3' }, { ecdhCurve: 'X25519' }],
      [{ ALPNProtocols: ['a'] }, { ALPNProtocols: ['b'] }],
    ])('finds nothing in common with %j, given %j', async (server, client) => {
      const { ours, node } = await verdictsOn(await serveOnNode({ ...identity, ...server }, () => {}), {
        ...trust,
        ...client,
      });
      expect(ours).toMatch(/^ERR_SSL_/);
      expect(ours).toBe(node);
    });

    test('trusts nobody with an empty list of authorities, and no stranger by default', async () => {
      const address = await serveOnNode(identity, () => {});
      for (const options of [{ ca: [] }, {}, true])
        expect((await failureOf(dial(address, options))).code).toBe('DEPTH_ZERO_SELF_SIGNED_CERT');
    });

    test('lets checkServerIdentity see the chain, and refuse by returning or throwing anything', async () => {
      const address = await serveOnNode((await issue({ issuer: middle, names: ['other.test'] })).identity, () => {});
      const seen = [];
      const record = (name, { issuerCertificate: issuer }) =>
        void seen.push(name, `CN=${issuer.subject.CN}`, `CN=${issuer.issuerCertificate.issuerCertificate.subject.CN}`);
      const check = (checkServerIdentity) => dial(address, { ca: root.pem, host: 'named.test', checkServerIdentity });
      expect((await check(record)).inner.authorized).toBe(true);
      expect(seen).toEqual(['named.test', middle.subject, root.subject]);
      const pinned = new Error('not the pinned key');
      expect(await failureOf(check(() => pinned))).toBe(pinned);
      for (const refuse of [async () => {}, () => 'no', () => JSON.parse('{')])
        expect((await failureOf(check(refuse))).message).toEqual(expect.any(String));
    });

    test.each(['TLSv1.2', 'TLSv1.3'])('resumes on %s only with the same name and trust', async (maxVersion) => {
      const shown = await issue({ issuer: root, names: ['a.test'] });
      const address = await serveOnNode({ ...shown.identity, maxVersion }, (socket) => socket.write('!'));
      const sessionFrom = async (options) => {
        const conn = await dial(address, options);
        await conn.readExact(1);
        conn.abort();
        return conn.inner.session;
      };
      const good = { ca: root.pem, servername: 'a.test' };
      const session = await sessionFrom(good);
      const { inner } = await dial(address, { ...good, session });
      expect([inner.sessionReused, inner.authorized, inner.peerCertificate.subject]).toEqual([
        true,
        true,
        shown.subject,
      ]);
      const codeWith = async (options) => (await failureOf(dial(address, { ...good, session, ...options }))).code;
      expect(await codeWith({ servername: 'b.test' })).toBe('ERR_TLS_CERT_ALTNAME_INVALID');
      expect(await codeWith({ ca: stranger.pem })).toBe('UNABLE_TO_VERIFY_LEAF_SIGNATURE');
      expect((await dial(address, { ...good, session: Buffer.from('junk') })).inner.sessionReused).toBe(false);

      const lax = { ...good, servername: 'b.test', rejectUnauthorized: false };
      const tolerated = await sessionFrom(lax);
      expect(await codeWith({ servername: 'b.test', session: tolerated })).toBe('ERR_TLS_CERT_ALTNAME_INVALID');
      expect((await dial(address, { ...lax, session: tolerated })).inner).toMatchObject({
        sessionReused: true,
        authorized: false,
      });
    });
  });

  describe.each(['TLSv1.2', 'TLSv1.3'])('a %s server', (maxVersion) => {
    const mutual = (options) => ({ ...identity, maxVersion, requestCert: true, ca: root.pem, ...options });

    test.each([
      ...BAD_CHAINS,
      ['a server-only one', 'INVALID_PURPOSE', async () => [await issue({ issuer: root, purpose: 'server' })]],
      ['no certificate', 'ERR_SSL_PEER_DID_NOT_RETURN_A_CERTIFICATE', async () => [{}]],
    ])('refuses %s, also if the client resumes', async (_, code, make) => {
      const [shown, options] = await make();
      const shared = { ticketKeys: Buffer.alloc(48, 1), ...options };
      const lenient = await serveTls(mutual({ ...shared, rejectUnauthorized: false }), greet);
      const { told, session } = await visit(lenient.address, shown.identity);
      expect(told).toBe('false');
      expect((await visit(lenient.address, { ...shown.identity, session })).told).toBe('false again');

      const server = await serveTls(mutual(shared), greet);
      for (const more of [{}, { session }]) {
        expect((await visit(server.address, { ...shown.identity, ...more })).told).toBe('');
      }
      await until(() => server.errors.length === 2);
      expect(server.errors[0].code).toMatch(code);
    });

    test('serves a trusted client, until an update revokes it', async () => {
      const user = await issue({ issuer: root, purpose: 'client' });
      const context = new TlsContext({ ...identity, maxVersion, ca: root.pem, ticketKeys: Buffer.alloc(48, 2) });
      const server = await serveTls({ context, requestCert: true }, greet);
      const { told, session } = await visit(server.address, user.identity);
      expect([told, (await visit(server.address, { session })).told]).toEqual(['true', 'true again']);
      context.update({ crl: await revoke(root, user) });
      expect((await visit(server.address, { ...user.identity, session })).told).toBe('');
      await until(() => server.errors.length > 0);
      expect(server.errors[0].code).toBe('CERT_REVOKED');
    });

    test("verifies against the context that the name selects, and lets no other name's session in", async () => {
      const [user, other] = await Promise.all([issue({ issuer: root }), issue({ issuer: stranger })]);
      const contexts = { 'other.test': new TlsContext({ ...identity, ca: stranger.pem }) };
      const { address } = await serveTls(mutual({ selectContext: async (name) => contexts[name] }), greet);
      const at = (servername, options) => visit(address, { servername, checkServerIdentity: () => {}, ...options });
      const { told, session } = await at('localhost', user.identity);
      expect([told, (await at('other.test', other.identity)).told]).toEqual(['true', 'true']);
      expect((await at('localhost', other.identity)).told).toBe('');
      expect((await at('other.test', user.identity)).told).toBe('');
      // Newer versions of Node mark a session with its name, in front of the DER, and would not offer it for another.
      const name = session.indexOf('localhost');
      const moved = Buffer.concat([session.subarray(0, name), Buffer.from('other.tes'), session.subarray(name + 9)]);
      contexts['other.tes'] = contexts['other.test'];
      expect((await at('other.tes', { ...user.identity, session: moved })).told).toBe('');
    });
  });

  test.each([
    ['names the root', (file) => ({ NODE_EXTRA_CA_CERTS: file }), '', [], 'true'],
    ['is set too late', () => ({ NODE_EXTRA_CA_CERTS: '' }), 'process.env.NODE_EXTRA_CA_CERTS = file;', [], 'false'],
    ["is left for OpenSSL's store", (file) => ({ SSL_CERT_FILE: file }), '', ['--use-openssl-ca'], 'true'],
  ])('where NODE_EXTRA_CA_CERTS %s, the roots are those of node:tls', async (_, env, prelude, flags, verdict) => {
    const file = scratchFile(root.pem);
    const { port } = await serveOnNode((await issue({ issuer: middle })).identity, () => {});
    const code = `const file = ${JSON.stringify(file)}; ${prelude}
      const options = { rejectUnauthorized: false };
      require('bufduplex').connect({ port: ${port}, tls: options }).then(({ inner }) => {
        const socket = require('node:tls').connect(${port}, '127.0.0.1', options, () => {
          console.log(String(inner.authorized), String(socket.authorized));
          process.exit();
        });
      });`;
    expect(await startNode([...flags, '-e', code], { env: env(file) }).line()).toBe(`${verdict} ${verdict}`);
  });
});

test('over generated chains and names, the addon gives the verdict of node:tls, as client and as server', async () => {
  const rarely = (usual, ...others) =>
    fc.oneof({ weight: 7, arbitrary: fc.constant(usual) }, fc.constantFrom(...others));
  const link = (isAuthority) =>
    fc.record({
      isAuthority: rarely(isAuthority, !isAuthority),
      days: rarely([-1, 1], [-2, -1], [1, 2]),
      pathLength: rarely(undefined, 0, 1),
      purpose: rarely(undefined, 'server', 'client'),
      revoked: rarely(false, true),
    });
  const name = fc.constantFrom('a.test', 'A.TEST', 'b.a.test', 'c.b.a.test', '*.a.test', '*.test', 'b*.a.test', '*');
  const scenario = fc.record({
    issuers: fc.array(link(true), { maxLength: 3 }),
    leaf: link(false),
    names: fc.array(fc.oneof(name, fc.constantFrom('127.0.0.1', '::1')), { maxLength: 4 }),
    commonName: name,
    servername: fc.constantFrom(undefined, 'a.test', 'b.a.test', 'b.a.test.', 'c.b.a.test'),
    trusted: rarely(0, 1, 2, 'stranger'),
    sendsChain: rarely(true, false),
    crls: fc.constantFrom('none', 'none', 'all', 'all', 'in one file'),
    maxVersion: fc.constantFrom('TLSv1.2', 'TLSv1.3'),
  });
  const seen = new Set();

  async function compare({ issuers, leaf, names, commonName, servername, trusted, sendsChain, crls, maxVersion }) {
    const links = [...issuers, { ...leaf, names, commonName }];
    const chain = [];
    for (const each of links) chain.push(await issue({ ...each, issuer: chain.at(-1) }));
    const lists = await Promise.all(
      chain
        .slice(0, crls === 'none' ? 0 : -1)
        .map((each, at) => revoke(each, ...(links[at + 1].revoked ? [chain[at + 1]] : []))),
    );
    const shown = { key: chain.at(-1).identity.key, cert: sendsChain ? chain.at(-1).identity.cert : chain.at(-1).pem };
    const crl = { none: undefined, all: lists, 'in one file': lists.join('') || undefined }[crls];
    const verifier = { ca: (chain[trusted] ?? stranger).pem, crl, maxVersion };

    const { ours, node } = await verdictsOn(await serveOnNode(shown, () => {}), { ...verifier, servername });
    expect(ours).toBe(node);
    seen.add(node);

    const options = { ...identity, ...verifier, requestCert: true, rejectUnauthorized: false };
    const verdict = ({ authorized, authorizationError }) => `${authorized} ${authorizationError ?? ''}`;
    const server = await serveTls(options, (conn) => conn.write(verdict(conn.inner)));
    // Node's verdict is taken in place: after a bad signature, a stale error of OpenSSL's can end its connection.
    let its;
    const theirs = await serveOnNode(options, (socket) => {
      its = verdict(socket);
      setImmediate(() => socket.end());
    });
    const [mine] = await Promise.all([server.address, theirs].map((address) => visit(address, shown)));
    expect(mine.told).toBe(its);
  }

  await fc.assert(fc.asyncProperty(scenario, compare), { seed: 1, numRuns: 40, endOnFailure: true });
  expect([...seen]).toEqual(expect.arrayContaining(['accepted', 'ERR_TLS_CERT_ALTNAME_INVALID', 'CERT_HAS_EXPIRED']));
  expect(seen.size).toBeGreaterThan(6);
});

test("a key on Node's list of compromised keys is refused in the addon too", async () => {
  const shown = await issue({ issuer: middle });
  const { port } = await serveOnNode(shown.identity, () => {});
  const code = `const { X509Certificate, createHash } = require('node:crypto');
    const binding = require('internal/test/binding').internalBinding('crypto');
    const spki = new X509Certificate(process.env.ISSUER).publicKey.export({ type: 'spki', format: 'der' });
    binding.addBlockedSPKIForTesting?.(createHash('sha256').update(spki).digest());
    const options = { ca: process.env.ROOT, rejectUnauthorized: false };
    require('bufduplex').connect({ port: ${port}, tls: options }).then(({ inner }) => {
      const socket = require('node:tls').connect(${port}, '127.0.0.1', options, () => {
        console.log(JSON.stringify([inner.authorized, socket.authorized, !binding.addBlockedSPKIForTesting]));
        process.exit();
      });
    });`;
  const child = startNode(['--expose-internals', '-e', code], { env: { ISSUER: middle.pem, ROOT: root.pem } });
  const [ours, node, hasNoList] = JSON.parse(await child.line());
  expect([ours, node]).toEqual([hasNoList, hasNoList]);
});

test('a server takes the ciphers and versions from its own options, whichever context is selected', async () => {
  const selectContext = () => new TlsContext(identity);
  const options = { ...identity, selectContext, maxVersion: 'TLSv1.2', ciphers: 'ECDHE-ECDSA-AES256-GCM-SHA384' };
  const { address } = await serveTls(options, () => {});
  const socket = dialOnNode(address, { servername: 'localhost', ciphers: tls.DEFAULT_CIPHERS });
  await once(socket, 'secureConnect');
  expect([socket.getProtocol(), socket.getCipher().name]).toEqual(['TLSv1.2', options.ciphers]);
});
