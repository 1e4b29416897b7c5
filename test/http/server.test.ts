import { randomBytes } from 'node:crypto';
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';

import { httpHandler, HttpHeaders, HttpServerConnection } from 'bufduplex/http';

import { connectedPair } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';
import { dial, get, latch, ok, post, readHead, startServer, transcript } from './support';

const byTarget = ({ target }) => ({ body: target });
const buffered = async ({ body }) => ({ body: await body.bytes() });
const statusesOf = (text) => [...text.matchAll(/HTTP\/1\.1 (\d+)/g)].map((match) => Number(match[1]));

/** Sends all of `input` before it reads anything, ends, and gives all that the server sent. */
async function converse(handler, input, options = {}) {
  const conn = await dial((await startServer(handler, options)).address);
  await conn.write(input);
  await conn.end();
  return transcript(conn);
}

test('fetch gets fixed, streamed and compressed responses, and uploads', async () => {
  const { url } = await startServer(({ target, body }) => {
    if (target === '/echo') return { body };
    if (target === '/') return { status: 201, reason: 'Made', headers: { 'Set-Cookie': ['a', 'é'] }, body: '€' };
    return { body: ['com', 'pressed'], compress: target.slice(1).split(',') };
  });
  const fixed = await fetch(url);
  expect([fixed.status, fixed.statusText, fixed.headers.getSetCookie()]).toEqual([201, 'Made', ['a', 'é']]);
  expect(Math.abs(Date.parse(fixed.headers.get('date')) - Date.now())).toBeLessThan(60_000);
  expect(await fixed.text()).toBe('€');
  for (const codings of ['gzip', 'deflate', 'br', 'gzip,br']) {
    expect(await (await fetch(`${url}/${codings}`)).text()).toBe('compressed');
  }
  const data = randomBytes(2 << 20);
  for (const body of [data, new Blob([data]).stream()]) {
    const echo = await fetch(`${url}/echo`, { method: 'POST', body, duplex: 'half' });
    expect(Buffer.from(await echo.arrayBuffer()).equals(data)).toBe(true);
  }
  const coded = { method: 'POST', body: gzipSync('as it came'), headers: { 'Content-Encoding': 'gzip' } };
  expect(await (await fetch(`${url}/echo`, coded)).text()).toBe('as it came');
});

test.each([
  ['a reason', () => ({ reason: 'é' })],
  ['a field', () => ({ headers: [['A', ['b', 'é']]] })],
  ['a copied field', () => ({ headers: new HttpHeaders().set('A', 'é') })],
  ['a field of the request', ({ headers }) => ({ headers: headers.endToEnd() })],
])('a character above 0x7F in %s is one byte, and in the body UTF-8', async (_where, head) => {
  const input = Buffer.from(get('/', 'A: é\r\n'), 'latin1');
  const output = await converse((request) => ({ ...head(request), body: 'é' }), input);
  expect(output).toMatch(/ é\r\n.*\r\n\r\nÃ©$/s);
});

test('pipelined requests are answered in order, also after the client has ended', async () => {
  const targets = Array.from({ length: 200 }, (_none, index) => `/${index}`);
  const slowFirst = async (request) => (request.target === '/0' && (await sleep(20)), byTarget(request));
  expect(
    await converse(
      slowFirst,
      targets.map((target) => get(target)),
    ),
  ).toBe(targets.map(ok).join(''));
});

test.each([
  ['HEAD / HTTP/1.1', { body: 'abc' }, '200 OK\r\nContent-Length: 3\r\n\r\n', true],
  ['HEAD / HTTP/1.1', { headers: { 'Content-Length': 9 } }, '200 OK\r\nContent-Length: 9\r\n\r\n', true],
  ['HEAD / HTTP/1.1', { body: ['abc'] }, '200 OK\r\n\r\n', true],
  ['GET / HTTP/1.1', { status: 204, headers: { 'Content-Length': 0 } }, '204 No Content\r\n\r\n', true],
  ['GET / HTTP/1.1', { status: 304, body: '' }, '304 Not Modified\r\n\r\n', true],
  ['GET / HTTP/1.1', { status: 599 }, '599 \r\nContent-Length: 0\r\n\r\n', true],
  [
    'GET / HTTP/1.1',
    { body: 'a', trailers: { T: 1 } },
    '200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nT: 1\r\n\r\n',
    true,
  ],
  [
    'GET / HTTP/1.1',
    { headers: { Connection: 'close' } },
    '200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n',
    false,
  ],
  ['GET / HTTP/1.1\r\nConnection: x, Close', {}, '200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n', false],
  ['GET / HTTP/1.0', {}, '200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n', false],
  [
    'GET / HTTP/1.0\r\nConnection: keep-alive',
    {},
    '200 OK\r\nContent-Length: 0\r\nConnection: keep-alive\r\n\r\n',
    true,
  ],
  ['GET / HTTP/1.0\r\nConnection: keep-alive', { body: ['a', 'b'] }, '200 OK\r\nConnection: close\r\n\r\nab', false],
  ['CONNECT a:1 HTTP/1.1', { status: 403 }, '403 Forbidden\r\nContent-Length: 0\r\nConnection: close\r\n\r\n', false],
])('%j answered with %j is framed rightly', async (start, response, expected, persists) => {
  const handler = (request) => (request.target === '/next' ? byTarget(request) : response);
  const text = await converse(handler, `${start}\r\nHost: a\r\n\r\n${get('/next')}`);
  expect(text).toBe(`HTTP/1.1 ${expected}${persists ? ok('/next') : ''}`);
});

describe('a body that the handler ignores', () => {
  const forged = get('/forged');
  const chunked = (body) => post('Transfer-Encoding: chunked', `${body.length.toString(16)}\r\n${body}\r\n0\r\n\r\n`);
  const fixed = (body) => post(`Content-Length: ${body.length}`, body);

  test.each([fixed, chunked])('is skipped, and is never a request (%#)', async (frame) => {
    expect(await converse(byTarget, frame(forged) + get('/next'))).toBe(ok('/') + ok('/next'));
    const nibble = async (request) => (await request.body.readInto(Buffer.alloc(1)), byTarget(request));
    expect(await converse(nibble, frame(`x${forged}`) + get('/next'))).toBe(ok('/') + ok('/next'));
  });

  test.each([fixed, chunked])('closes the connection past the limit, and the response arrives (%#)', async (frame) => {
    const body = 'r'.repeat(8 << 20);
    const text = await converse(() => ({ status: 401, body }), frame('x'.repeat(16 << 20)) + get('/next'));
    expect([statusesOf(text), text.endsWith(`\r\n\r\n${body}`)]).toEqual([[401], true]);
  });

  test('is held to maxSkipBytes exactly, framing included', async () => {
    const options = { maxSkipBytes: 10 };
    expect(statusesOf(await converse(byTarget, fixed('x'.repeat(10)) + get(), options))).toEqual([200, 200]);
    expect(await converse(byTarget, fixed('x'.repeat(11)) + get(), options)).toMatch(/Connection: close\r\n\r\n\/$/);
    const padded = post('Transfer-Encoding: chunked', '1;padding\r\nx\r\n0\r\n\r\n');
    expect(statusesOf(await converse(byTarget, padded + get(), options))).toEqual([200]);
  });

  test('is skipped though its decoder is still asking for more', async () => {
    const working = latch();
    const decoder = new PassThrough({ transform: (_chunk, _encoding, done) => working.open(done) });
    let reading;
    const handler = async ({ method, body }) => {
      if (method === 'POST') await Promise.race([(reading = failureOf(body.text())), working.opened]);
      return {};
    };
    const { address } = await startServer(handler, { codings: { slow: { createDecoder: () => decoder } } });
    const conn = await dial(address);
    await conn.write(post('Content-Encoding: slow\r\nTransfer-Encoding: chunked', '2\r\nab\r\n'));
    expect(await readHead(conn)).not.toContain('close');
    (await working.opened)();
    expect(await reading).toMatchObject({ code: 'ERR_CLOSED' });
    await conn.write(`0\r\n\r\n${get('/', 'Connection: close\r\n')}`);
    expect(statusesOf(await transcript(conn))).toEqual([200]);
  });

  test('closes the connection if it is malformed', async () => {
    expect(await converse(byTarget, post('Transfer-Encoding: chunked', `1\r\nx${forged}`))).toBe(ok('/'));
  });
});

describe('Expect: 100-continue', () => {
  const head = post('Content-Length: 2\r\nExpect: 100-Continue');

  test.each([buffered, ({ body }) => ({ body })])('is granted when the body is wanted (%#)', async (handler) => {
    const conn = await dial((await startServer(handler)).address);
    await conn.write(head);
    expect(await readHead(conn)).toBe('HTTP/1.1 100 Continue\r\n\r\n');
    await conn.write('ab');
    await conn.end();
    expect(await transcript(conn)).toBe(ok('ab'));
  });

  test('is not granted otherwise, and then the connection closes', async () => {
    expect(statusesOf(await converse(() => ({ status: 401 }), `${head}ab${get()}`))).toEqual([401]);
    expect(statusesOf(await converse(buffered, head, { maxBodyBytes: 1 }))).toEqual([413]);
  });
});

describe("a client's fault", () => {
  const bomb = gzipSync(Buffer.alloc(2000));

  test.each([
    [400, post('Content-Length: 1\r\nTransfer-Encoding: chunked', '0\r\n\r\n')],
    [400, post('Transfer-Encoding: chunked', 'x\r\n')],
    [400, post('Content-Length: 999')],
    [413, post('Content-Length: 1001')],
    [413, Buffer.concat([Buffer.from(post(`Content-Length: ${bomb.length}\r\nContent-Encoding: gzip`)), bomb])],
    [415, post('Content-Length: 1\r\nContent-Encoding: zip', 'x')],
    [417, post('Expect: more')],
    [431, get('/', `A: ${'b'.repeat(1 << 20)}\r\n`)],
    [501, post('Transfer-Encoding: zip, chunked', '0\r\n\r\n')],
    [505, 'GET / HTTP/2.0\r\n\r\n'],
  ])('is answered with %i and ends the connection, with no error passed on (%#)', async (status, input) => {
    const { address, errors, server } = await startServer(buffered, { maxBodyBytes: 1000 });
    const conn = await dial(address);
    await conn.write([get(), input, get()]);
    await conn.end();
    expect(statusesOf(await transcript(conn))).toEqual([200, status]);
    await until(() => server.connections === 0);
    expect(errors).toEqual([]);
  });

  test('the head may be 64 KiB and no more, and must be whole', async () => {
    const ofSize = (size) => get('/', `A: ${'b'.repeat(size - get('/', 'A: \r\n').length)}\r\n`);
    expect(statusesOf(await converse(byTarget, ofSize(65536) + ofSize(65537)))).toEqual([200, 431]);
    expect(statusesOf(await converse(byTarget, get(), { maxHeadBytes: 10 }))).toEqual([431]);
    expect(statusesOf(await converse(byTarget, 'GET / HT'))).toEqual([400]);
  });
});

describe('a handler that fails', () => {
  const failure = new Error('secret');

  test('part-way through the body gets a 500 to a client that is still sending', async () => {
    const { address, errors } = await startServer(({ body }) => body.read().then(() => Promise.reject(failure)));
    const conn = await dial(address);
    await conn.write([post(`Content-Length: ${8 << 20}`), Buffer.alloc(8 << 20), get()]);
    const text = await transcript(conn);
    expect([statusesOf(text), text.includes('secret')]).toEqual([[500], false]);
    await until(() => errors.length > 0);
    expect(errors).toEqual([failure]);
  });

  test.each([undefined, null, 'text', { status: 99 }, { status: 204, body: 'x' }, { reason: 'a\r\nB: c' }])(
    'by returning %j gets a 500',
    async (response) => expect(statusesOf(await converse(() => response, get() + get()))).toEqual([500]),
  );

  test('by a bad header releases the stream of its response', async () => {
    const body = new Readable({ read() {} });
    expect(statusesOf(await converse(() => ({ headers: { A: '\n' }, body }), get()))).toEqual([500]);
    expect(body.destroyed).toBe(true);
  });

  test('part-way through its response never makes that look whole', async () => {
    async function* broken() {
      yield 'a';
      throw failure;
    }
    const handler = () => ({ body: broken() });
    expect(await converse(handler, get() + get())).toBe(
      'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n',
    );
    expect((await failureOf(converse(handler, 'GET / HTTP/1.0\r\n\r\n'))).code).toMatch(/ECONNRESET|ENOTCONN|EPIPE/);
  });
});

test('a client that goes away releases a response stream that waits', async () => {
  const body = new Readable({ read() {} });
  const { address, server } = await startServer(() => ({ body }));
  const conn = await dial(address);
  await conn.write(get());
  await readHead(conn);
  conn.abort();
  await until(() => body.destroyed && server.connections === 0);
  expect(body.destroyed).toBe(true);
});

test('a signal closes idle connections, and busy ones after their response', async () => {
  const [controller, entered, released] = [new AbortController(), latch(), latch()];
  const handler = ({ target }) => (target === '/' ? {} : (entered.open(), released.opened));
  const { address } = await startServer(handler, { signal: controller.signal });
  const [idle, busy] = [await dial(address), await dial(address)];
  await Promise.all([idle.write(get()), busy.write(get('/slow') + get()), readHead(idle), entered.opened]);
  controller.abort();
  expect(await idle.read()).toBeNull();
  released.open({ body: 'last' });
  expect(await transcript(busy)).toMatch(/Connection: close\r\n\r\nlast$/);
});

test('calls out of turn and bad arguments are refused, and nothing is lost', async () => {
  const [conn, peer] = await connectedPair();
  const http = new HttpServerConnection(conn);
  expect(await failureOf(http.respond())).toMatchObject({ code: 'ERR_HTTP_NO_REQUEST' });
  await peer.write('POST / HTT');
  const signal = AbortSignal.timeout(20);
  const cancelled = http.readRequest({ signal });
  expect(await failureOf(http.readRequest())).toMatchObject({ code: 'ERR_BUSY' });
  expect(await failureOf(cancelled)).toBe(signal.reason);
  await peer.write('P/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx');
  const request = await http.readRequest();
  expect(await failureOf(http.readRequest())).toMatchObject({ code: 'ERR_BUSY' });
  expect((await failureOf(http.respond({ code: 200 }))).message).toMatch(/Unknown option "code"/);
  expect((await failureOf(http.inform({ status: 200 }))).message).toMatch(/not an informational/);
  expect((await failureOf(http.upgrade())).message).toMatch(/neither a CONNECT nor an Upgrade/);
  await http.inform({ status: 103, headers: { Link: '</a>' } });
  await http.respond();
  expect(await failureOf(request.body.text())).toMatchObject({ code: 'ERR_CLOSED' });
  const next = http.readRequest();
  expect(await isPending(next)).toBe(true);
  await http.close();
  expect([await next, await transcript(peer)]).toEqual([null, `HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n${ok()}`]);
  expect(() => httpHandler(byTarget, { keepAlive: 1 })).toThrow(/Unknown option "keepAlive"/);
});
