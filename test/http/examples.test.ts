import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';

import { WebSocket, WebSocketServer } from 'ws';

import { refusingPort, startExample } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { countDescriptorsOf } from '../support/descriptors';
import { scratchDirectory } from '../support/peers';
import { failureOf, until } from '../support/wait';
import { clientOf, dial, endless, latch, post, readHead, startNodeServer } from './support';

test('the server prints its address, greets, echoes as the upload comes, and stops on a signal', async () => {
  const { banner, port, child, exited } = await startExample('http', ['--port', '0']);
  const url = `http://127.0.0.1:${port}`;
  expect(banner).toBe(`Listening on ${url}`);
  expect(await (await fetch(`${url}/?a`)).text()).toBe('Hello from bufduplex\n');
  expect([(await fetch(`${url}/echo`)).status, (await fetch(`${url}/other`)).status]).toEqual([405, 404]);

  const conn = await dial({ port });
  await conn.write('POST /echo HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n');
  expect(await readHead(conn)).toMatch(/^HTTP\/1.1 200 /);
  expect(String(await conn.readExact(8))).toBe('3\r\none\r\n');
  child.kill('SIGTERM');
  await conn.write('0\r\n\r\n');
  expect(String(await conn.readToEnd())).toBe('0\r\n\r\n');
  expect(await exited).toEqual({ code: 0, signal: null, stderr: '' });
});

describe('the reverse proxy', () => {
  async function proxyTo(port) {
    const proxy = await startExample('reverse-proxy', ['--listen', '0', '--to', String(port)]);
    return { ...proxy, address: { port: proxy.port }, url: `http://127.0.0.1:${proxy.port}` };
  }

  test('passes bodies, codings, trailers and end-to-end headers over one pooled connection', async () => {
    const upstream = await startNodeServer(async (request, response) => {
      const body = gzipSync(await buffer(request));
      response.writeEarlyHints({ link: '</a>; rel=preload' });
      response.writeHead(201, { 'Content-Encoding': 'gzip', Seen: Object.keys(request.headers).join() });
      response.addTrailers(request.trailers);
      response.end(body);
    });
    const proxy = await proxyTo(upstream.address.port);
    const data = randomBytes(1 << 20);
    for (let round = 0; round < 3; round++) {
      const informed = [];
      const headers = { Connection: 'Hop', Hop: '1', Kept: '1', Expect: '100-continue' };
      const response = await (
        await clientOf(proxy, { continueTimeout: 0 })
      ).request(
        { method: 'POST', headers, body: data, trailers: { Sum: round } },
        { onInformational: ({ status }) => informed.push(status) },
      );
      expect([response.status, informed]).toEqual([201, [100, 103]]);
      expect(response.headers.get('seen')).toBe(
        'host,kept,expect,via,x-forwarded-for,x-forwarded-proto,x-forwarded-host,transfer-encoding',
      );
      expect((await response.body.bytes()).equals(data)).toBe(true);
      expect(response.body.trailers.get('sum')).toBe(String(round));
    }
    expect((await fetch(proxy.url, { method: 'HEAD' })).status).toBe(201);
    expect(upstream.sockets).toHaveLength(1);
  });

  test('relays a WebSocket, and keeps no descriptor after it', async () => {
    const upstream = await startNodeServer();
    new WebSocketServer({ server: upstream.server }).on('connection', (socket) => {
      socket.send('welcome');
      socket.on('message', (data) => socket.close(1000, data));
    });
    const { port, child } = await proxyTo(upstream.address.port);
    const idle = countDescriptorsOf(child.pid);
    const socket = new WebSocket(`ws://127.0.0.1:${port}`);
    expect(String(await once(socket, 'message'))).toBe('welcome,false');
    socket.send('bye');
    expect(String(await once(socket, 'close'))).toBe('1000,bye');
    await until(() => countDescriptorsOf(child.pid) <= idle);
  });

  test('passes on an early refusal, a cut-off body and a client that leaves', async () => {
    const left = latch();
    const upstream = await startNodeServer(({ url }, response) => {
      if (url === '/refuse') response.writeHead(413).end('no');
      else if (url === '/cut') response.write('part', () => response.socket.end());
      else if (url === '/leave') response.on('close', left.open).write('part');
    });
    const proxy = await proxyTo(upstream.address.port);
    const refused = await (await clientOf(proxy)).request({ method: 'POST', target: '/refuse', body: endless() });
    expect([refused.status, await refused.body.text()]).toEqual([413, 'no']);
    const cut = await (await clientOf(proxy)).request({ target: '/cut' });
    expect(await failureOf(cut.body.text())).toMatchObject({ code: 'ERR_UNEXPECTED_EOF' });
    (await (await clientOf(proxy)).request({ target: '/leave' })).discard();
    await left.opened;
    const conn = await dial(proxy.address);
    await conn.write(post('Transfer-Encoding: chunked', 'nonsense\r\n'));
    expect(await readHead(conn)).toMatch(/^HTTP\/1.1 400 /);
  });

  test('takes https on either side', async () => {
    const { key, cert } = makeCertificate();
    const directory = scratchDirectory();
    const flags = Object.entries({ key, cert, ca: cert }).flatMap(([name, pem]) => {
      writeFileSync(join(directory, name), pem);
      return [`--${name}`, join(directory, name)];
    });
    const upstream = await startNodeServer(({ headers }, response) => response.end(headers.host), { key, cert });
    const { port } = await startExample('reverse-proxy', ['--listen', '0', '--to', upstream.url, ...flags]);
    const { body } = await (await clientOf({ address: { host: '127.0.0.1', port, tls: { ca: cert } } })).request();
    expect(`https://${await body.text()}`).toBe(upstream.url);
  });

  test('answers 502 when the upstream is down', async () => {
    expect((await fetch((await proxyTo(await refusingPort())).url)).status).toBe(502);
  });
});
