import { once } from 'node:events';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';

import { stats, TlsContext } from 'bufduplex';
import { createConnection, HttpsAgent } from 'bufduplex/node';
import { WebSocket, WebSocketServer } from 'ws';

import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { failureOf, until } from '../support/wait';
import { event, fetchWith, listenOnNode } from './support';

const identity = makeCertificate();
const ca = identity.cert;

function makeAgent(options = undefined) {
  const agent = new HttpsAgent(options);
  afterTest(() => agent.destroy());
  return agent;
}

/** Its answer says whether the session was resumed, and whether the client is trusted. */
async function origin(options = {}) {
  const server = https.createServer({ ...identity, ...options }, ({ socket }: { socket }, response) =>
    response.end(`${socket.isSessionReused()} ${socket.authorized}`),
  );
  const target = { host: '127.0.0.1', port: await listenOnNode(server) };
  const ask = async (request) => String((await fetchWith(https, { ...target, ...request })).body);
  return { server, target, ask };
}

test('requests share one of our sockets, which says that it is TLS', async () => {
  const { target } = await origin();
  const agent = makeAgent({ ca });
  await fetchWith(https, { ...target, agent });
  await until(() => Object.keys(agent.freeSockets).length === 1);
  const { request, socket } = await fetchWith(https, { ...target, agent });
  expect([request.reusedSocket, stats().sockets, socket.encrypted, socket.authorized]).toEqual([true, 1, true, true]);
  expect(socket.getPeerCertificate().subject.CN).toBe('test');
});

test.each([
  [{}, {}, 'true false'],
  [{ maxVersion: 'TLSv1.2' }, {}, 'true false'],
  [{}, { maxCachedSessions: 0 }, 'false false'],
])('against %j, with %j, a later connection resumes or not', async (serverOptions, options, expected) => {
  const { ask } = await origin(serverOptions);
  const agent = makeAgent({ ca, keepAlive: false, ...options });
  expect([await ask({ agent }), await ask({ agent }), await ask({ agent })]).toEqual([
    'false false',
    expected,
    expected,
  ]);
});

test("a request's own TLS options count, and for that request alone", async () => {
  const { ask } = await origin({ ca, requestCert: true, rejectUnauthorized: false });
  const agent = makeAgent({ keepAlive: false });
  expect(await ask({ agent, ca, ...identity })).toBe('false true');
  expect(await ask({ agent, ca })).toBe('false false');
  expect(await ask({ agent, rejectUnauthorized: false })).toBe('false false');
  for (const request of [{}, { ca, servername: 'other.test' }]) {
    const { code } = await failureOf(ask({ agent: false, ...request }));
    expect(await failureOf(ask({ agent, ...request }))).toMatchObject({ code });
  }
});

test('a request gets only a connection that was made with its own context', async () => {
  const { ask } = await origin({ ca, requestCert: true, rejectUnauthorized: false });
  const agent = makeAgent();
  const [known, anonymous] = [new TlsContext({ ca, ...identity }), new TlsContext({ ca })];
  const askWith = async (context) => {
    const answer = await ask({ agent, context });
    await until(() => Object.keys(agent.sockets).length === 0);
    return answer;
  };
  expect([await askWith(known), await askWith(anonymous)]).toEqual(['false true', 'false false']);
  known.update({ ca: [ca, ca] });
  expect([await askWith(known), stats().sockets]).toEqual(['false true', 2]);
  expect(await failureOf(ask({ agent }))).toMatchObject({ code: 'DEPTH_ZERO_SELF_SIGNED_CERT' });
});

test('options that it cannot honour are refused by name', async () => {
  expect(() => new HttpsAgent({ secureOptions: 1 } as object)).toThrow('"secureOptions"');
  expect(() => new HttpsAgent({ ca: 5 } as object)).toThrow('"ca"');
  const { ask } = await origin();
  const failure = await failureOf(ask({ agent: makeAgent({ ca }), secureContext: tls.createSecureContext() }));
  expect(failure.message).toContain('"secureContext"');
});

test('ws runs over it', async () => {
  const { server, target } = await origin();
  new WebSocketServer({ server }).on('connection', (client) => client.on('message', (data) => client.send(data)));
  const client = new WebSocket(`wss://127.0.0.1:${target.port}`, { agent: makeAgent({ ca }) });
  await once(client, 'open');
  client.send(Buffer.alloc(1 << 20));
  expect([(await once(client, 'message'))[0].length, stats().sockets]).toEqual([1 << 20, 1]);
  client.close(1000);
  expect((await once(client, 'close'))[0]).toBe(1000);
});

test('createConnection with tls connects once the handshake is done', async () => {
  const ALPNProtocols = ['echo'];
  const port = await listenOnNode(tls.createServer({ ...identity, ALPNProtocols }, (socket) => socket.pipe(socket)));
  const stream = createConnection({ host: '127.0.0.1', port, tls: { ca, ALPNProtocols } }).end('early');
  await once(stream, 'secureConnect');
  expect([stream.alpnProtocol, stream.servername, await text(stream)]).toEqual(['echo', false, 'early']);
  const refused = createConnection({ host: '127.0.0.1', port, tls: true });
  expect(await event(refused, 'error')).toMatchObject({ code: 'DEPTH_ZERO_SELF_SIGNED_CERT' });
});
