import { randomBytes } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';

import { HttpConnection } from 'bufduplex/http';

import { failureOf, isPending, until } from '../support/wait';
import { clientOf, endless, latch, ok, readHead, scriptedClient, startNodeServer } from './support';

describe('against node:http', () => {
  test('every kind of body goes both ways on one connection', async () => {
    const server = await startNodeServer((request, response) => {
      response.setHeader(
        'Framing',
        request.headers['content-length'] ?? request.headers['transfer-encoding'] ?? 'none',
      );
      request.pipe(response);
    });
    const client = await clientOf(server);
    const large = randomBytes(3 << 20);
    for (const [init, framing, echoed] of [
      [{ method: 'GET' }, 'none', ''],
      [{}, '0', ''],
      [{ body: 'é€' }, '5', 'é€'],
      [{ body: large }, String(large.length), large],
      [{ body: Readable.from(['a', Buffer.from('b')]) }, 'chunked', 'ab'],
      [{ body: ['a', '', 'b'], headers: { 'Content-Length': 2 } }, '2', 'ab'],
      [{ body: ['a', '', 'b'] }, 'chunked', 'ab'],
      [{ body: new Blob([large]).stream() }, 'chunked', large],
    ]) {
      const { headers, body } = await client.request({ method: 'POST', ...init });
      expect([headers.get('framing'), (await body.bytes()).equals(Buffer.from(echoed))]).toEqual([framing, true]);
    }
    expect(server.sockets).toHaveLength(1);
  });

  test('trailers, compression and Latin-1 headers are understood', async () => {
    const server = await startNodeServer(async (request, response) => {
      const text = gunzipSync(await buffer(request));
      response.setHeader('Name', request.headers.name);
      response.write(text);
      response.addTrailers({ Seen: `${request.trailers.sum} ${request.headers['content-encoding']}` });
      response.end();
    });
    const init = { method: 'PUT', headers: { Name: 'é' }, body: 'x', compress: 'gzip', trailers: () => ({ Sum: 7 }) };
    const { headers, body } = await (await clientOf(server)).request(init);
    expect([headers.get('name'), await body.text(), body.trailers.get('seen')]).toEqual(['é', 'x', '7 gzip']);
  });

  test('HEAD, 204 and 304 have no body, whatever their length', async () => {
    const server = await startNodeServer(({ url }, response) =>
      response.writeHead(+url.slice(1), { 'Content-Length': 5 }).end(),
    );
    const client = await clientOf(server);
    for (const [method, status] of [
      ['HEAD', 200],
      ['GET', 204],
      ['GET', 304],
      ['HEAD', 404],
    ]) {
      const response = await client.request({ method, target: `/${status}` });
      expect([response.status, response.headers.contentLength, await response.body.read()]).toEqual([status, 5, null]);
    }
  });

  test('an absolute target goes out as it is, and gives the Host', async () => {
    const server = await startNodeServer(({ url, headers }, response) => response.end(`${url} ${headers.host}`));
    const { body } = await (await clientOf(server)).request({ target: 'http://b.test:81/c?d' });
    expect(await body.text()).toBe('http://b.test:81/c?d b.test:81');
  });

  test('informational responses are reported, and the body waits for 100 Continue', async () => {
    const server = await startNodeServer();
    const asked = latch();
    server.server.on('checkContinue', (request, response) => asked.open({ request, response }));
    const seen = [];
    const body = new Readable({ read: () => (seen.push('read'), body.push('x'), body.push(null)) });
    const responding = (await clientOf(server, { continueTimeout: 0 })).request(
      { method: 'POST', headers: { Expect: '100-continue' }, body },
      { onInformational: ({ status }) => seen.push(status) },
    );
    const { request, response } = await asked.opened;
    response.writeEarlyHints({ link: '</a>; rel=preload' });
    await until(() => seen.length > 0);
    response.writeContinue();
    request.pipe(response);
    expect([await (await responding).body.text(), seen]).toEqual(['x', [103, 100, 'read']]);
  });

  test.each([401, 413])('a %i during an endless upload reaches the caller, and stops the upload', async (status) => {
    const server = await startNodeServer((_request, response) => response.writeHead(status).end('no'));
    const client = await clientOf(server);
    const body = Readable.from(endless());
    const response = await client.request({ method: 'POST', body });
    expect([response.status, await response.body.text(), await response.sent]).toEqual([status, 'no', false]);
    expect([body.destroyed, client.reusable]).toEqual([true, false]);
  });

  test('an early success does not cut the upload short', async () => {
    const received = latch();
    const server = await startNodeServer((request, response) => {
      if (request.method === 'POST') received.open(buffer(request));
      response.end('early');
    });
    const client = await clientOf(server);
    const body = new Readable({ read() {} });
    const response = await client.request({ method: 'POST', body });
    expect(await response.body.text()).toBe('early');
    const next = client.request();
    body.push('late');
    body.push(null);
    expect([await response.sent, String(await received.opened), (await next).status]).toEqual([true, 'late', 200]);
  });
});

describe('uploads', () => {
  const expecting = { method: 'POST', headers: { Expect: '100-continue' }, body: 'data' };

  test('a response that is followed by a reset still arrives', async () => {
    const { client, peer } = await scriptedClient();
    const responding = client.request({ method: 'POST', body: Buffer.alloc(32 << 20) });
    await readHead(peer);
    await peer.write('HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno');
    await peer.flush();
    peer.abort();
    const response = await responding;
    expect([response.status, await response.body.text()]).toEqual([413, 'no']);
  });

  test('a server that ignores Expect gets the body after continueTimeout', async () => {
    const { client, peer } = await scriptedClient({ continueTimeout: 10 });
    const responding = client.request(expecting);
    expect(String(await peer.readUntil('data'))).toMatch(/\r\n\r\ndata$/);
    await peer.write(ok());
    expect([(await responding).status, client.reusable]).toEqual([200, true]);
  });

  test('a success in place of 100 Continue gets the body', async () => {
    const { client, peer } = await scriptedClient({ continueTimeout: 0 });
    const responding = client.request(expecting);
    await readHead(peer);
    await peer.write(ok());
    expect([await (await responding).sent, String(await peer.readExact(4))]).toEqual([true, 'data']);
  });

  test('a refused expectation sends no body, and spends the connection', async () => {
    const { client, conn, peer } = await scriptedClient({ continueTimeout: 0 });
    const responding = client.request(expecting);
    await readHead(peer);
    await peer.write('HTTP/1.1 417 No\r\nContent-Length: 0\r\n\r\n');
    expect([await (await responding).sent, conn.inner.fd, peer.readerBuffer().length]).toEqual([false, -1, 0]);
  });

  test.each([
    ['breaks', () => ({ body: createReadStream('/nonexistent') }), 'ENOENT'],
    ['is short', () => ({ body: ['a'], headers: { 'Content-Length': 2 } }), 'ERR_HTTP_LENGTH_MISMATCH'],
    ['is long', () => ({ body: ['abc'], headers: { 'Content-Length': 2 } }), 'ERR_HTTP_LENGTH_MISMATCH'],
    ['gives a number', () => ({ body: [1], compress: 'br' }), 'ERR_INVALID_ARG_TYPE'],
    ['has a bad trailer', () => ({ trailers: () => ({ A: '\n' }) }), 'ERR_INVALID_ARG_TYPE'],
  ])('a stream that %s fails the request and releases the socket', async (_what, init, code) => {
    const { client, conn } = await scriptedClient();
    expect(await failureOf(client.request({ method: 'POST', ...init() }))).toMatchObject({ code });
    expect(conn.inner.fd).toBe(-1);
  });

  test('cancelling aborts the connection and cancels a web stream that waits', async () => {
    const { client, conn, peer } = await scriptedClient();
    const [cancelled, controller] = [latch(), new AbortController()];
    const body = new ReadableStream({ cancel: () => cancelled.open() });
    const responding = client.request({ method: 'POST', body }, { signal: controller.signal });
    await readHead(peer);
    controller.abort('enough');
    expect([await failureOf(responding), conn.inner.fd]).toEqual(['enough', -1]);
    await cancelled.opened;
  });
});

describe('responses', () => {
  test('one without a length lasts until the connection ends', async () => {
    const { client, conn, peer } = await scriptedClient();
    await peer.write('HTTP/1.0 200\r\n\r\nall of it');
    await peer.end();
    expect(await (await client.request()).body.text()).toBe('all of it');
    expect(await conn.closed).toBeUndefined();
    expect(await failureOf(client.request())).toMatchObject({ code: 'ERR_CLOSED' });
  });

  test.each([
    ['Content-Length: 5\r\n\r\nab', 'end', 'ERR_UNEXPECTED_EOF'],
    ['Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n', 'end', 'ERR_UNEXPECTED_EOF'],
    ['\r\nab', 'abort', 'ECONNRESET'],
  ])('%j and then %s is an error', async (rest, how, code) => {
    const { client, conn, peer } = await scriptedClient();
    await peer.write(`HTTP/1.1 200 OK\r\n${rest}`);
    const { body } = await client.request();
    await peer[how]();
    expect([(await failureOf(body.text())).code, conn.inner.fd]).toEqual([code, -1]);
  });

  test('an unread body holds the read half, and is never taken for the next response', async () => {
    const { client, conn, peer } = await scriptedClient();
    await peer.write(ok(ok('forged')));
    const first = await client.request();
    expect(await failureOf(client.request())).toMatchObject({ code: 'ERR_BUSY' });
    const signal = AbortSignal.timeout(20);
    expect(await failureOf(conn.read({ signal }))).toBe(signal.reason);
    first.discard();
    expect(await failureOf(first.body.read())).toMatchObject({ code: 'ERR_CLOSED' });
    const second = client.request();
    expect(await isPending(second)).toBe(true);
    await peer.write(ok('real'));
    expect(await (await second).body.text()).toBe('real');
  });

  test('bytes after a response are not taken for the next', async () => {
    const { client, peer } = await scriptedClient();
    await peer.write(ok() + ok('forged'));
    await client.request();
    expect((await failureOf(client.request())).message).toMatch(/more than its last response/);
  });

  test.each([
    ['HTTP/1.1 200 OK\r\nA : b\r\n\r\n', 'ERR_HTTP_MALFORMED', 502],
    ['HTTP/1.1 101 Switching\r\nUpgrade: x\r\n\r\n', 'ERR_HTTP_MALFORMED', 502],
    [`HTTP/1.1 200 OK\r\nA: ${'b'.repeat(65536)}`, 'ERR_LIMIT_EXCEEDED', 502],
  ])('bad head %# fails the request and releases the socket', async (head, code, status) => {
    const { client, conn, peer } = await scriptedClient();
    void peer.write(head);
    expect(await failureOf(client.request())).toMatchObject({ code, status, peer: 'server' });
    expect(conn.inner.fd).toBe(-1);
  });

  test.each(['', 'A: b\r\n', 'HTTP/1.1 102 Processing\r\n\r\n'])('headTimeout holds if %j trickles', async (piece) => {
    const { client, peer } = await scriptedClient({ headTimeout: 100 });
    const trickle = setInterval(() => void peer.write(piece), 5);
    const error = await failureOf(client.request()).finally(() => clearInterval(trickle));
    expect(error).toMatchObject({ code: 'ETIMEDOUT', status: 504 });
  });
});

test('a request that cannot be sent is refused by its cause, and the connection stays usable', async () => {
  const { client, conn, peer } = await scriptedClient();
  for (const [init, message] of [
    ...['/\r', '/\n', '/\0', '/a b', '/é', 'a', ''].map((target) => [{ target }, /The target must be/]),
    [{ method: 'GET /\r\n' }, /The method must be/],
    [{ headers: { A: 'b\r\nC: d' } }, /Header "A"/],
    [{ headers: { Host: ['a', 'b'] } }, /one valid Host/],
    [{ headers: { 'Content-Length': 2 }, body: 'é€' }, /is 2, but the body has 5/],
    [{ headers: { 'Content-Length': 2 } }, /is 2, but the body has 0/],
    [{ headers: { 'Content-Length': -1 } }, /Content-Length must be/],
    [{ headers: { 'Content-Length': 0, 'Transfer-Encoding': 'chunked' } }, /neither Transfer-Encoding/],
    [{ trailers: { Host: 'b' } }, /must not be a trailer/],
    [{ body: {} }, /Option "body"/],
    [{ body: 'a', compress: 'zip' }, /no encoder for the coding 'zip'/],
    [{ method: 'CONNECT', target: 'a:1', body: 'a' }, /cannot have a body/],
    [{ path: '/' }, /Unknown option "path"/],
    [null, /must be an object/],
  ]) {
    expect((await failureOf(client.request(init))).message).toMatch(message);
  }
  expect((await failureOf(new HttpConnection(conn).request())).message).toMatch(/needs a Host/);
  expect(() => new HttpConnection(conn, { headTimeout: '1' })).toThrow(/"headTimeout"/);
  expect(() => new HttpConnection(conn.inner)).toThrow(/must be a BufDuplexer/);
  await peer.write(ok());
  await client.request();
  expect(await readHead(peer)).toBe('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
});
