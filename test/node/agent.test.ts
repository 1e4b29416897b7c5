import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { join } from 'node:path';

import { stats } from 'bufduplex';
import { Agent } from 'bufduplex/node';

import { afterTest } from '../support/cleanup';
import { scratchDirectory, startNode } from '../support/peers';
import { failureOf, until } from '../support/wait';
import { digest, event, fetchWith, listenOnNode, refusingPort } from './support';

function makeAgent(options = undefined) {
  const agent = new Agent(options);
  afterTest(() => agent.destroy());
  return agent;
}

async function origin(handler = (request, response) => request.pipe(response)) {
  const server = http.createServer({ keepAliveTimeout: 0 }, handler);
  const sockets = [];
  server.on('connection', (socket) => sockets.push(socket));
  return { server, sockets, target: { host: '127.0.0.1', port: await listenOnNode(server) } };
}

const pooled = (agent) => Object.values(agent.freeSockets).flat().length;

test('requests share one of our sockets, which destroy() releases', async () => {
  const { sockets, target } = await origin();
  const agent = makeAgent();
  const data = randomBytes(4 << 20);
  expect(digest((await fetchWith(http, { ...target, agent, method: 'PUT' }, data)).body)).toBe(digest(data));
  await until(() => pooled(agent) === 1);
  const { request } = await fetchWith(http, { ...target, agent });
  expect([request.reusedSocket, sockets.length, stats().sockets]).toEqual([true, 1, 1]);
  agent.destroy();
  await until(() => stats().sockets === 0 && sockets[0].destroyed);
});

test('without keepAlive each request has its own connection', async () => {
  const { sockets, target } = await origin();
  const agent = makeAgent({ keepAlive: false });
  for (let count = 0; count < 2; count++) await fetchWith(http, { ...target, agent });
  expect(sockets.length).toBe(2);
  await until(() => stats().sockets === 0);
});

test('maxSockets holds for requests made at once', async () => {
  const { sockets, target } = await origin();
  const agent = makeAgent({ maxSockets: 2 });
  const bodies = Array.from({ length: 20 }, (_, index) => `body ${index}`);
  const replies = await Promise.all(bodies.map((body) => fetchWith(http, { ...target, agent, method: 'PUT' }, body)));
  expect([replies.map(({ body }) => String(body)), sockets.length]).toEqual([bodies, 2]);
});

test.each(['end', 'resetAndDestroy'])("an idle connection leaves the pool at the server's %s()", async (method) => {
  const { sockets, target } = await origin();
  const agent = makeAgent();
  await fetchWith(http, { ...target, agent });
  await until(() => pooled(agent) === 1);
  sockets[0][method]();
  await until(() => pooled(agent) === 0 && stats().sockets === 0);
  expect((await fetchWith(http, { ...target, agent })).status).toBe(200);
});

test('the timeout reaches a request, and closes an idle connection', async () => {
  const silent = await origin(() => {});
  const agent = makeAgent({ timeout: 20 });
  const request = http.get({ ...silent.target, agent });
  await once(request, 'timeout');
  expect(await event(request.destroy(), 'error')).toMatchObject({ code: 'ECONNRESET' });
  await fetchWith(http, { ...(await origin()).target, agent });
  await until(() => stats().sockets === 0);
});

test("a refused connection is the request's error, and frees its place", async () => {
  const agent = makeAgent({ maxSockets: 1 });
  const target = { host: '127.0.0.1', port: await refusingPort(), agent };
  const errors = await Promise.all([1, 2].map(() => failureOf(fetchWith(http, target))));
  expect(errors).toMatchObject([{ code: 'ECONNREFUSED' }, { code: 'ECONNREFUSED' }]);
});

test('a request destroyed while it connects leaves nothing', async () => {
  const { sockets, target } = await origin();
  let answer;
  const agent = makeAgent({ lookup: (_name, _options, callback) => (answer = callback) });
  const request = http.get({ ...target, host: 'slow.test', agent }).on('error', () => {});
  const [socket] = await once(request, 'socket');
  expect([socket.connecting, socket.readyState]).toEqual([true, 'opening']);
  await event(request.destroy(), 'close');
  answer(null, [{ address: '127.0.0.1', family: 4 }]);
  await fetchWith(http, { ...target, agent: false });
  expect([sockets.length, stats().sockets]).toEqual([1, 0]);
});

test('it reaches a name in one family, and a Unix socket', async () => {
  const { target } = await origin();
  const agent = makeAgent();
  const named = await fetchWith(http, { ...target, host: 'localhost', family: 4, agent });
  expect([named.status, named.socket.remoteAddress]).toEqual([200, '127.0.0.1']);

  const socketPath = join(scratchDirectory(), 'socket');
  const server = http.createServer((_request, response) => response.end('unix')).listen(socketPath);
  afterTest(() => server.close().closeAllConnections());
  await once(server, 'listening');
  expect(String((await fetchWith(http, { socketPath, agent })).body)).toBe('unix');
});

test('an idle connection does not keep the process alive', async () => {
  const { target } = await origin();
  const code = `const agent = new (require('bufduplex/node').Agent)();
    const get = (then) => require('node:http').get({ ...${JSON.stringify(target)}, agent }, (response) => response.resume().on('close', then));
    get(() => setImmediate(get, () => console.log('twice')));`;
  const { line, exited } = startNode(['-e', code]);
  expect([await line(), await exited]).toEqual(['twice', { code: 0, signal: null, stderr: '' }]);
});

test('options that it cannot honour are refused by name', () => {
  expect(() => new Agent({ maxSocket: 1 })).toThrow('"maxSocket"');
  expect(() => new Agent({ keepAlive: 5 })).toThrow('"keepAlive"');
});
