import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';

import { HttpConnection, httpHandler, reverseProxy } from 'bufduplex/http';
import { startTls } from 'bufduplex/node';
import { WebSocket, WebSocketServer } from 'ws';

import { refusingPort } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { connectedPair } from '../support/peers';
import { failureOf, until } from '../support/wait';
import {
  clientOf,
  dial,
  get,
  inMemory,
  latch,
  ok,
  post,
  readHead,
  startNodeServer,
  startProxy,
  startScripted,
  startServer,
  transcript,
} from './support';

const large = randomBytes(12 << 20);
const upload = (fields = '') => [post(`${fields}Content-Length: ${large.length}`), large];

/** A proxy in front of a node:http server that answers with what it was asked. */
async function startMirror(options = {}, path = '') {
  const upstream = await startNodeServer(async (request, response) => {
    await buffer(request);
    const { method, url, headers, trailers } = request;
    response.end(JSON.stringify({ method, url, headers, trailers }));
  });
  const proxy = await startProxy(upstream.url + path, options);
  const client = await clientOf(proxy);
  const ask = async (init) => JSON.parse(await (await client.request(init)).body.text());
  return { ...proxy, upstream, client, ask, host: upstream.url.slice('http://'.length) };
}

/** A connection through a proxy to an upstream that `script` plays. */
async function through(script, options = {}, serverOptions = {}) {
  const upstream = await startScripted(script);
  const proxy = await startProxy(upstream.url, options, serverOptions);
  return { ...proxy, upstream, conn: await dial(proxy.address) };
}

describe('the request that the upstream gets', () => {
  const claims = {
    'X-Forwarded-For': '192.0.2.1',
    'x-forwarded-proto': 'https',
    'X-Forwarded-Host': 'claimed',
    'X-Forwarded-Port': '1',
    X_Forwarded_For: '192.0.2.2',
    'X-Real-IP': '192.0.2.3',
    Forwarded: 'for=192.0.2.4',
  };

  test('has no hop-by-hop fields, and says who asked whatever the client claims', async () => {
    const { ask, host } = await startMirror();
    const hops = { Connection: 'Hop, X-Forwarded-For, Host, Via', Hop: 1, TE: 'gzip', 'Proxy-Authorization': 'x' };
    expect((await ask({ headers: { ...claims, ...hops, Kept: 1 } })).headers).toEqual({
      host,
      kept: '1',
      via: '1.1 bufduplex',
      'x-forwarded-for': '127.0.0.1',
      'x-forwarded-proto': 'http',
      'x-forwarded-host': 'a',
    });
    expect((await ask({ method: 'POST', trailers: { ...claims, Sum: 1 } })).trailers).toEqual({ sum: '1' });
  });

  test.each([
    [true, '192.0.2.1, 127.0.0.1 https claimed'],
    [(address) => address === '127.0.0.1', '192.0.2.1, 127.0.0.1 https claimed'],
    [(address) => address === '192.0.2.1', '127.0.0.1 http a'],
    [async () => false, '127.0.0.1 http a'],
  ])('keeps the claims only of a client that trustProxy trusts (%#)', async (trustProxy, expected) => {
    const { headers } = await (await startMirror({ trustProxy })).ask({ headers: claims });
    expect(['for', 'proto', 'host'].map((name) => headers[`x-forwarded-${name}`]).join(' ')).toBe(expected);
  });

  test('goes to the upstream whatever its target and Host name', async () => {
    const decoy = await startNodeServer((_request, response) => response.end('{}'));
    const other = decoy.url.slice('http://'.length);
    const { ask, client, host } = await startMirror();
    for (const [target, url] of [
      [`http://${other}/a?b`, '/a?b'],
      [`http://${other}?b`, '/?b'],
      [`//${other}/a`, `//${other}/a`],
      [`/\\${other}`, `/\\${other}`],
      [`/@${other}`, `/@${other}`],
      ['*', '*'],
    ]) {
      expect(await ask({ method: 'OPTIONS', target, headers: { Host: other } })).toMatchObject({
        url,
        headers: { host },
      });
    }
    expect((await client.request({ method: 'CONNECT', target: other })).status).toBe(501);
    expect(decoy.sockets).toEqual([]);
  });

  test('has the client’s Host with preserveHost', async () => {
    const { ask } = await startMirror({ preserveHost: true });
    expect((await ask()).headers.host).toBe('a');
    expect((await ask({ target: 'http://b/', headers: { Host: 'a' } })).headers.host).toBe('b');
  });

  test('stays under the upstream’s path', async () => {
    const proxy = await startMirror({}, '/base/');
    expect((await proxy.ask({ target: '/a..b/..c?/../' })).url).toBe('/base/a..b/..c?/../');
    for (const target of ['/..', '/a/../..?b', '/%2E%2e/', '/a%2f..%2f', '/..\\a', '/..;/a']) {
      expect((await (await clientOf(proxy)).request({ target })).status).toBe(400);
    }
  });

  test('goes where a function sends it', async () => {
    const upstreams = {
      '/a': await startServer(() => ({ body: 'A' })),
      '/b': await startServer(() => ({ body: 'B' })),
    };
    const { url, errors } = await startProxy(async ({ target }) => upstreams[target]?.url);
    expect([await (await fetch(`${url}/a`)).text(), await (await fetch(`${url}/b`)).text()]).toEqual(['A', 'B']);
    expect((await fetch(`${url}/c`)).status).toBe(500);
    await until(() => /The upstream must be an http/.test(errors[0]?.message));
  });
});

describe('hooks', () => {
  test('edit either head', async () => {
    const { client } = await startMirror({
      async editRequest(head, request) {
        Object.assign(head, { method: 'PUT', target: `/v2${request.target}` });
        head.headers.set('X-Forwarded-Proto', 'https');
      },
      editResponse(head, request) {
        head.status = 201;
        head.headers.append('Asked', request.target);
      },
    });
    const { status, reason, headers, body } = await client.request({ target: '/a' });
    expect([status, reason, headers.get('asked')]).toEqual([201, 'Created', '/a']);
    const seen = { method: 'PUT', url: '/v2/a', headers: { 'x-forwarded-proto': 'https' } };
    expect(JSON.parse(await body.text())).toMatchObject(seen);
  });

  test.each([
    { editRequest: (head) => (head.target = '/ HTTP/1.1\r\n') },
    { editResponse: () => Promise.reject(new Error('bug')) },
    { editResponse: (head) => (head.status = 7) },
  ])('that go wrong give a 500, and hold no connection (%#)', async (options) => {
    const { conn, errors, failures, upstream } = await through(async (far) => {
      await far.write('HTTP/1.1 200 OK\r\n\r\n');
      await far.read();
    }, options);
    await conn.write(get());
    expect(await transcript(conn)).toMatch(/^HTTP\/1.1 500 /);
    await until(() => errors.length === 1 && upstream.server.connections === 0);
    expect(failures).toEqual([]);
  });
});

test('every size of body passes both ways on one connection to each side', async () => {
  const upstream = await startNodeServer(async (request, response) => response.end(await buffer(request)));
  const client = await clientOf(await startProxy(upstream.url));
  for (const size of [0, 1, 16383, 16384, 65536, 70_000, large.length, 5]) {
    const data = large.subarray(0, size);
    for (const body of [data, [data]]) {
      const response = await client.request({ method: 'POST', body });
      expect([response.headers.contentLength, (await response.body.bytes()).equals(data)]).toEqual([size, true]);
    }
  }
  expect(upstream.sockets).toHaveLength(1);
});

test.each([
  ['HEAD / HTTP/1.1', '200 OK\r\nContent-Length: 9\r\n\r\n', '200 OK\r\nContent-Length: 9\r\n\r\n'],
  ['HEAD / HTTP/1.1', '200 OK\r\nTransfer-Encoding: chunked\r\n\r\n', '200 OK\r\n\r\n'],
  ['GET / HTTP/1.1', '304 Same\r\nKeep-Alive: timeout=5\r\nA: b\r\n c\r\n\r\n', '304 Same\r\nA: b c\r\n\r\n'],
  [
    'GET / HTTP/1.1',
    '200 OK\r\nContent-Encoding: zip\r\nConnection: close\r\n\r\nab',
    '200 OK\r\nContent-Encoding: zip\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n',
  ],
  [
    'GET / HTTP/1.0',
    '103 Hints\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n',
    '200 OK\r\nConnection: close\r\n\r\nab',
  ],
])('%j answered with %j is passed on rightly', async (start, response, expected) => {
  const { conn } = await through((far) => far.write(`HTTP/1.1 ${response}`), {}, { allowHalfOpen: true });
  await Promise.all([conn.write(`${start}\r\nHost: a\r\n\r\n`), conn.end()]);
  expect(await transcript(conn)).toBe(`HTTP/1.1 ${expected}`);
});

test('it runs over duplexers in memory, large bodies included', async () => {
  const serveInMemory = (handler) => {
    const [near, far] = inMemory({ autoFlush: false });
    httpHandler(handler)(far).catch(() => {});
    return near;
  };
  const proxy = reverseProxy({ upstream: 'http://a', connect: () => serveInMemory(({ body }) => ({ body })) });
  const data = large.subarray(0, 1 << 20);
  const { body } = await new HttpConnection(serveInMemory(proxy), { host: 'a' }).request({ method: 'PUT', body: data });
  expect((await body.bytes()).equals(data)).toBe(true);
  await proxy.close();
});

describe('https', () => {
  const { key, cert } = makeCertificate();
  const echo = (request, response) => {
    const { 'x-forwarded-for': address, 'x-forwarded-proto': protocol } = request.headers;
    request.pipe(response.setHeader('Client', `${protocol} ${address}`));
  };

  test('works on both sides', async () => {
    const upstream = await startNodeServer(echo, { key, cert });
    const { address } = await startProxy(upstream.url, { tls: { ca: cert } }, { tls: { key, cert } });
    const client = await clientOf({ address: { ...address, tls: { ca: cert } } });
    for (const data of [large, large.subarray(0, 1)]) {
      const { headers, body } = await client.request({ method: 'PUT', body: data });
      expect([headers.get('client'), (await body.bytes()).equals(data)]).toEqual(['https 127.0.0.1', true]);
    }
    expect(upstream.sockets).toHaveLength(1);
  });

  test('is known to the upstream after startTls too', async () => {
    const proxy = httpHandler(reverseProxy({ upstream: (await startNodeServer(echo)).url }));
    const [near, far] = await connectedPair();
    startTls(far, { isServer: true, key, cert })
      .then(proxy)
      .catch(() => {});
    const client = new HttpConnection(await startTls(near, { ca: cert, servername: 'localhost' }), { host: 'a' });
    expect((await client.request()).headers.get('client')).toBe('https 127.0.0.1');
  });

  test('refuses an upstream whose certificate is not trusted', async () => {
    const { url, failures } = await startProxy((await startNodeServer(echo, { key, cert })).url);
    expect([(await fetch(url)).status, failures]).toMatchObject([502, [{ code: 'DEPTH_ZERO_SELF_SIGNED_CERT' }]]);
  });

  test('notices a client that leaves', async () => {
    const upstream = await startScripted((far) => far.read());
    const { address } = await startProxy(upstream.url, {}, { tls: { key, cert } });
    const conn = await dial({ ...address, tls: { ca: cert } });
    await Promise.all([conn.write(get()), until(() => upstream.server.connections === 1)]);
    await Promise.all([conn.end(), until(() => upstream.server.connections === 0)]);
    expect(await transcript(conn)).toBe('');
  });
});

describe('an early response', () => {
  test.each([
    ['202 Accepted', '', false],
    ['202 Accepted', 'Connection: close\r\n', true],
    ['303 See Other', '', true],
  ])('%s to a request with %j does not cut the upload while the upstream reads it', async (status, field, closes) => {
    const received = latch();
    const { conn, failures } = await through(async (far) => {
      await far.write(`HTTP/1.1 ${status}\r\nContent-Length: 2\r\n\r\nok`);
      received.open(await far.readExact(large.length));
    });
    const [head] = upload(field);
    await conn.write([head, large.subarray(0, 10)]);
    expect((await conn.readUntil('\r\n\r\nok')).includes('Connection: close')).toBe(closes);
    await Promise.all([conn.write(large.subarray(10)), conn.end()]);
    expect([(await received.opened).equals(large), failures]).toEqual([true, []]);
  });

  test('of success, after which the upstream goes, is reported and ends the connection', async () => {
    const { conn, failures } = await through(async (far) => {
      await far.write(ok('ok'));
      await far.readExact(1 << 20);
      far.abort();
    });
    await conn.write(upload());
    expect(await transcript(conn)).toBe(ok('ok'));
    expect(failures).toMatchObject([{ code: 'ERR_HTTP_UPLOAD_CUT' }]);
  });

  test.each([
    ['closes', 'Connection: close\r\n', (far) => far.close()],
    ['resets', 'Connection: close\r\n', (far) => far.flush().then(() => far.abort())],
    ['just stops reading', '', (far) => far.closed],
  ])('of refusal reaches a client that sends everything first, if the upstream %s', async (_how, field, then) => {
    const { conn, failures, upstream } = await through(async (far) => {
      await far.write(`HTTP/1.1 413 No\r\n${field}Content-Length: 2\r\n\r\nno`);
      await then(far);
    });
    await conn.write(upload());
    expect(await transcript(conn)).toBe('HTTP/1.1 413 No\r\nContent-Length: 2\r\nConnection: close\r\n\r\nno');
    await until(() => upstream.server.connections === 0);
    expect(failures).toEqual([]);
  });

  test('of refusal spares a client that waits for 100 Continue its upload', async () => {
    const { conn } = await through((far) => far.write('HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n'));
    await conn.write(upload('Expect: 100-continue\r\n')[0]);
    expect(await transcript(conn)).toBe('HTTP/1.1 401 No\r\nContent-Length: 0\r\nConnection: close\r\n\r\n');
  });
});

describe.each(['close', 'abort'])('a client that leaves by %s', (how) => {
  test.each([
    ['a long poll', get(), ''],
    ['a quiet event stream', get(), 'HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n: hello\n\n'],
    ['a large body that pauses', get(), 'HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\nhello'],
    ['its upload', post('Content-Length: 1000000', 'some'), ''],
  ])('during %s frees the upstream', async (_what, request, response) => {
    const asked = latch();
    const { conn, upstream, server, failures } = await through(async (far) => {
      await far.write(response);
      asked.open();
      await far.closed;
    });
    await Promise.all([conn.write(request), asked.opened, response && conn.readUntil('hello')]);
    await conn[how]();
    await until(() => upstream.server.connections + server.connections === 0);
    expect(failures).toEqual([]);
  });
});

describe('an upstream that fails', () => {
  test('to accept gives a 502, and the client’s connection goes on', async () => {
    const proxy = await startProxy(`http://127.0.0.1:${await refusingPort()}`);
    const client = await clientOf(proxy);
    for (const init of [{ method: 'POST', body: 'x' }, {}]) {
      const { status, body } = await client.request(init);
      expect([status, await body.text()]).toEqual([502, 'Bad Gateway\n']);
    }
    expect(proxy.failures).toMatchObject([{ code: 'ECONNREFUSED' }, { code: 'ECONNREFUSED' }]);
  });

  describe.each(['close', 'abort'])('by %s', (how) => {
    const dying = (text, ready = undefined) =>
      through(async (far) => {
        await far.write(text);
        await Promise.all([far.flush(), ready]);
        await far[how]();
      });

    test.each([
      ['before its response', get(), ''],
      ['during the upload', upload(), ''],
      ['within its head', get(), 'HTTP/1.1 200 OK\r\nA'],
      ['after nonsense', get(), 'nonsense\r\n\r\n'],
    ])('%s gives a 502', async (_when, request, text) => {
      const { conn, failures } = await dying(text);
      await conn.write(request);
      expect([await readHead(conn), failures.length]).toEqual([expect.stringMatching(/^HTTP\/1.1 502 /), 1]);
    });

    test.each([
      'Content-Length: 10\r\n\r\n',
      'Content-Length: 10\r\n\r\npart',
      'Content-Length: 1000000\r\n\r\npart',
      'Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n',
    ])('after %j gives a response that is cut off', async (rest) => {
      const begun = latch();
      const { conn, failures, errors } = await dying(`HTTP/1.1 200 OK\r\n${rest}`, begun.opened);
      const { body } = await new HttpConnection(conn, { host: 'a' }).request();
      begun.open();
      expect(await failureOf(body.bytes())).toMatchObject({ code: 'ERR_UNEXPECTED_EOF' });
      await until(() => failures.length === 1);
      expect(errors).toEqual([]);
    });
  });

  test.each([
    ['to answer', get()],
    ['to read an upload', upload()],
  ])('%s in time gives a 504', async (_what, request) => {
    const { conn, failures } = await through((far) => far.closed, { headTimeout: 100 });
    await conn.write(request);
    expect(await readHead(conn)).toMatch(/^HTTP\/1.1 504 /);
    expect(failures).toMatchObject([{ code: 'ETIMEDOUT' }]);
  });

  test.each([10, 1_000_000])('to go on with a body of %i bytes is cut off after bodyTimeout', async (size) => {
    const script = (far) => far.write(`HTTP/1.1 200 OK\r\nContent-Length: ${size}\r\n\r\npart`).then(() => far.closed);
    const { conn, failures } = await through(script, { bodyTimeout: 50 });
    await conn.write(get());
    expect(await transcript(conn)).toMatch(/\r\n\r\npart$/);
    await until(() => failures[0]?.code === 'ETIMEDOUT');
  });
});

test('a client that stalls in a large upload gets a 408, and is not taken for a slow upstream', async () => {
  const { conn, failures } = await through((far) => far.readToEnd(), { headTimeout: 50 }, { bodyTimeout: 300 });
  await conn.write(post('Content-Length: 1000000', 'some'));
  expect([await readHead(conn), failures]).toEqual([expect.stringMatching(/^HTTP\/1.1 408 /), []]);
});

test('a client that pauses in reading is not taken for a slow upstream, even after its end', async () => {
  const script = (far) => far.write([`HTTP/1.1 200 OK\r\nContent-Length: ${large.length}\r\n\r\n`, large]);
  const { conn } = await through(script, { bodyTimeout: 1000 });
  await Promise.all([conn.write(get()), readHead(conn)]);
  await conn.end();
  await new Promise((resolve) => setTimeout(resolve, 1600));
  expect((await conn.readToEnd()).equals(large)).toBe(true);
});

describe('upgrades', () => {
  test('a WebSocket passes, with its subprotocol', async () => {
    const upstream = await startNodeServer();
    new WebSocketServer({ server: upstream.server }).on('connection', (socket) => {
      socket.on('message', (data) => socket.close(1000, data));
    });
    const { url, server } = await startProxy(upstream.url);
    const socket = new WebSocket(url, 'chat');
    await once(socket, 'open');
    socket.send('bye');
    expect([String(await once(socket, 'close')), socket.protocol]).toEqual(['1000,bye', 'chat']);
    await until(() => server.connections === 0);
  });

  test('any protocol passes, with the bytes that came early, except those that would carry HTTP', async () => {
    const { conn } = await through(async (far, head) => {
      const [, offered] = /Upgrade: (.*)/.exec(head);
      await far.write(`HTTP/1.1 101 Go\r\nUpgrade: ${offered}\r\nConnection: Upgrade\r\n\r\nfirst `);
      await far.write(await far.readExact(5));
    });
    await conn.write(`${get('/', 'Connection: Upgrade\r\nUpgrade: H2C, Echo/1, TLS/1.2\r\n')}early`);
    expect(await transcript(conn)).toBe('HTTP/1.1 101 Go\r\nUpgrade: Echo/1\r\nConnection: Upgrade\r\n\r\nfirst early');
  });

  test('one that is declined, or is for h2c alone, is an ordinary request', async () => {
    const { ask } = await startMirror();
    expect((await ask({ headers: { Upgrade: 'h2c' } })).headers.upgrade).toBeUndefined();
    expect((await ask({ headers: { Upgrade: 'other' } })).headers.upgrade).toBe('other');
  });
});

test('close releases the connections to the upstream', async () => {
  const { ask, proxy, upstream } = await startMirror();
  await ask();
  await Promise.all([proxy[Symbol.asyncDispose](), once(upstream.sockets[0], 'close')]);
  expect(upstream.sockets).toHaveLength(1);
});

test.each([
  [undefined, /The upstream must be/],
  [{ upstream: 'localhost:80' }, /The upstream must be an http: or https: URL/],
  [{ upstream: 'http://a/?b' }, /neither a query/],
  [{ upstream: 'http://u:p@a' }, /credentials/],
  [{ upstream: 'http://a', trustProxy: 'yes' }, /"trustProxy"/],
  [{ upstream: 'https://a', tls: {}, connect() {} }, /does not go with/],
  [{ upstream: 'https://a', tls: { cert: 'x', key: 'y' } }, /"(key|cert)"/],
  [{ upstream: 'http://a', target: 'b' }, /Unknown option "target"/],
])('the options %j are refused', (options, message) => {
  expect(() => reverseProxy(options)).toThrow(message);
});
