import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';

import { connect } from 'bufduplex';
import { WebSocket, WebSocketServer } from 'ws';

import { clientOf, startNodeServer, startProxy } from '../http/support';
import { digest, run, startExample } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { countDescriptorsOf } from '../support/descriptors';
import { scratchDirectory } from '../support/peers';
import { failureOf, until } from '../support/wait';
import { curlCommand, startNginx } from './http-support';

const large = randomBytes(16 << 20);
const { key, cert } = makeCertificate();

/** A node:http application. `waiting` holds its open long polls and event streams, `accepted` what came after a 202. */
async function startApplication() {
  const [waiting, accepted] = [new Set(), []];
  const wait = (response) => waiting.add(response.on('close', () => waiting.delete(response)));
  const size = async (request) => (await buffer(request)).length;
  const routes = {
    '/poll': (_request, response) => wait(response),
    '/events': (_request, response) => {
      wait(response.setHeader('Content-Type', 'text/event-stream'));
      response.write('data: first\n\n');
    },
    '/count': async (request, response) => response.end(String(await size(request))),
    '/accept': (request, response) => {
      accepted.push(size(request).catch(() => 'cut'));
      response.writeHead(202).end('ok');
    },
    // By itself node:http would close straight after a refusal, and its reset could overtake that.
    '/refuse': ({ socket }) => socket.write('HTTP/1.1 413 No\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno'),
    '/answer-at-length': (request, response) => (request.resume(), response.end(large)),
    '/die-at-once': ({ socket }) => socket.destroy(),
    '/die-in-upload': (request) => request.once('data', () => request.socket.resetAndDestroy()),
    '/die-in-head': ({ socket }) => socket.end('HTTP/1.1 200 OK\r\nA'),
    '/die-in-body': ({ socket }) => socket.end('HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\npart'),
    '/die-in-chunks': ({ socket }) => socket.end('HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n'),
  };
  const application = await startNodeServer((request, response) => routes[request.url](request, response));
  new WebSocketServer({ server: application.server }).on('connection', (socket) => {
    socket.on('message', (data, binary) => socket.send(data, { binary }));
  });
  return { ...application, waiting, accepted };
}

describe.each(['http', 'https'])('curl over %s', (protocol) => {
  async function start() {
    const application = await startApplication();
    const proxy = await startProxy(application.url, {}, { tls: protocol === 'https' ? { key, cert } : undefined });
    const cwd = scratchDirectory();
    for (const [name, content] of Object.entries({ large, cert })) writeFileSync(join(cwd, name), content);
    const command = (path, flags) => curlCommand(['--cacert', 'cert', ...flags, proxy.url + path], cwd);
    /** Its exit code, the body and the status. */
    async function curl(path, ...flags) {
      const { code, stdout } = await run(...command(path, ['-w', ' %{http_code}', ...flags]));
      return `${code} ${stdout}`;
    }
    function follow(path) {
      const child = spawn(...command(path, ['--no-buffer']));
      afterTest(() => child.kill('SIGKILL'));
      return child;
    }
    return { ...application, proxy, curl, follow };
  }

  test('gets each event as it comes, and the application learns when it leaves', async () => {
    const { follow, waiting, proxy } = await start();
    const curl = follow('/events');
    expect(String(await once(curl.stdout, 'data'))).toBe('data: first\n\n');
    waiting.forEach((response) => response.write('data: second\n\n'));
    expect(String(await once(curl.stdout, 'data'))).toBe('data: second\n\n');
    curl.kill('SIGKILL');
    await until(() => waiting.size + proxy.server.connections === 0);
    expect(proxy.failures).toEqual([]);
  });

  test('gets the answer to a long poll, and one that it gives up is dropped', async () => {
    const { curl, follow, waiting } = await start();
    const abandoned = follow('/poll');
    await until(() => waiting.size === 1);
    abandoned.kill('SIGKILL');
    await until(() => waiting.size === 0);
    const polling = curl('/poll');
    await until(() => waiting.size === 1);
    waiting.forEach((response) => response.end('news'));
    expect(await polling).toBe('0 news 200');
  });

  test.each([[[]], [['-H', 'Expect:']], [['-H', 'Transfer-Encoding: chunked']]])('uploads with %j', async (flags) => {
    const { curl } = await start();
    const send = (path) => curl(path, ...flags, '--data-binary', '@large');
    expect(await send('/count')).toBe(`0 ${large.length} 200`);
    expect(await send('/refuse')).toBe('0 no 413');
    expect(await send('/die-in-upload')).toBe('0 Bad Gateway\n 502');
  });

  test('is told of an application that dies', async () => {
    const { curl, proxy } = await start();
    for (const stage of ['at-once', 'in-head']) expect(await curl(`/die-${stage}`)).toBe('0 Bad Gateway\n 502');
    // 18 is curl's code for a transfer that ended too early.
    expect([await curl('/die-in-body'), await curl('/die-in-chunks')]).toEqual(['18 part 200', '18 a 200']);
    await until(() => proxy.failures.length === 4);
  });
});

test("Python's clients, through the example, which keeps no descriptor afterwards", async () => {
  const { address, waiting, accepted, sockets } = await startApplication();
  const { port, child } = await startExample('reverse-proxy', ['--listen', '0', '--to', String(address.port)]);
  const idle = countDescriptorsOf(child.pid);
  const { stdout, stderr } = await run('/usr/bin/python3', [join(__dirname, 'http-client.py'), String(port)], {
    env: {},
  });
  expect(stderr).toBe('');
  expect(JSON.parse(String(stdout))).toEqual({
    event: 'data: first\n',
    '/count': `200 ${large.length}`,
    chunked: `200 ${large.length + 1}`,
    '/accept': '202 ok',
    '/refuse': '413 no',
    '/answer-at-length': `200 ${large.length}`,
    '/die-in-upload': '502 Bad Gateway\n',
    '/die-at-once': '502 Bad Gateway\n',
    '/die-in-head': '502 Bad Gateway\n',
    '/die-in-body': 'cut off',
    '/die-in-chunks': 'cut off',
    websocket: 'héllo',
  });
  expect(await Promise.all(accepted)).toEqual([large.length]);
  await until(() => waiting.size === 0);
  sockets.forEach((socket) => socket.destroy());
  await until(() => countDescriptorsOf(child.pid) <= idle);
});

test('nginx as the upstream: large bodies both ways, a refusal, and its death', async () => {
  const directives = `dav_methods PUT; client_max_body_size 20m; sendfile on; keepalive_requests 3;
    location /small { client_max_body_size 1k; }
    location /slow { alias large; limit_rate 100k; }`;
  const nginx = await startNginx(directives, { files: { large } });
  const proxy = await startProxy('http://localhost', { connect: () => connect({ path: nginx.path }) });
  const client = await clientOf(proxy);
  for (const body of [large, [large], large]) {
    expect((await client.request({ method: 'PUT', target: '/upload', body })).status).toBeLessThan(300);
    expect(digest(readFileSync(join(nginx.root, 'upload')))).toBe(digest(large));
    expect(digest(await (await client.request({ target: '/large' })).body.bytes())).toBe(digest(large));
  }
  const refusal = await (await clientOf(proxy)).request({ method: 'PUT', target: '/small', body: large });
  expect([refusal.status, refusal.headers.get('connection')]).toEqual([413, 'close']);
  expect(proxy.failures).toEqual([]);

  const { body } = await client.request({ target: '/slow' });
  nginx.child.kill('SIGKILL');
  expect(await failureOf(body.bytes())).toMatchObject({ code: 'ERR_UNEXPECTED_EOF' });
  expect((await fetch(proxy.url)).status).toBe(502);
});

test('nginx in front: its X-Forwarded-For, an upload, an event stream that is left, and a WebSocket', async () => {
  const { url, waiting, server } = await startApplication();
  const proxy = await startProxy(url, { trustProxy: true });
  const { path } = await startNginx(`client_max_body_size 20m;
    location / {
      proxy_pass ${proxy.url}; proxy_http_version 1.1; proxy_buffering off; proxy_request_buffering off;
      proxy_set_header X-Forwarded-For 192.0.2.1; proxy_set_header Upgrade $http_upgrade;
      proxy_set_header Connection $http_connection;
    }`);
  const client = await clientOf({ address: { path } });
  const asked = once(server, 'request');
  const counted = await client.request({ method: 'POST', target: '/count', body: large });
  expect(await counted.body.text()).toBe(String(large.length));
  expect((await asked)[0].headers['x-forwarded-for']).toBe('192.0.2.1, 127.0.0.1');

  const events = await client.request({ target: '/events' });
  expect(String(await events.body.read())).toBe('data: first\n\n');
  events.discard();
  await until(() => waiting.size === 0);

  const socket = new WebSocket(`ws+unix:${path}`);
  afterTest(() => socket.terminate());
  await once(socket, 'open');
  socket.send('hello');
  expect(String((await once(socket, 'message'))[0])).toBe('hello');
});
