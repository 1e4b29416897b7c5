import { randomBytes } from 'node:crypto';
import { createReadStream, truncateSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { Readable } from 'node:stream';

import { httpHandler } from 'bufduplex/http';

import { scratchFile } from '../support/peers';
import { failureOf, until } from '../support/wait';
import { clientOf, dial, get, inMemory, ok, post, readHead, startServer, transcript } from './support';

describe('a FileHandle', () => {
  test.each([0, 10, 3 << 20])('of %i bytes is sent whole, with its length, and is closed', async (size) => {
    const data = randomBytes(size);
    const [upload, download] = [await open(scratchFile(data)), await open(scratchFile(data))];
    await download.read(Buffer.alloc(1));
    const server = await startServer(async ({ headers, body }) => ({
      headers: { Got: `${headers.contentLength} ${(await body.bytes()).equals(data)}` },
      body: download,
    }));
    const { headers, body } = await (await clientOf(server)).request({ method: 'PUT', body: upload });
    expect([headers.get('got'), headers.contentLength]).toEqual([`${size} true`, size]);
    expect((await body.bytes()).equals(data)).toBe(true);
    await until(() => upload.fd === -1 && download.fd === -1);
  });

  test('is described to HEAD, and can be compressed', async () => {
    const files = [];
    const handler = async ({ method }) => {
      files.push(await open(scratchFile('content')));
      return { body: files.at(-1), compress: method === 'GET' ? 'gzip' : undefined };
    };
    const client = await clientOf(await startServer(handler));
    expect((await client.request({ method: 'HEAD' })).headers.contentLength).toBe(7);
    expect(await (await client.request()).body.text()).toBe('content');
    await until(() => files.every(({ fd }) => fd === -1));
  });

  test('that shrinks gives a response that is cut off', async () => {
    const path = scratchFile(Buffer.alloc(32 << 20));
    const server = await startServer(async () => ({ body: await open(path) }));
    const { body } = await (await clientOf(server)).request();
    truncateSync(path, 10);
    expect((await failureOf(body.bytes())).code).toMatch(/ERR_UNEXPECTED_EOF|ECONNRESET/);
    await until(() => server.errors.length === 1);
  });

  test('is closed if the client leaves, and refused if it was closed before', async () => {
    const file = await open(scratchFile(Buffer.alloc(32 << 20)));
    const server = await startServer(() => ({ body: file }));
    (await (await clientOf(server)).request()).discard();
    await until(() => file.fd === -1);
    expect((await failureOf((await clientOf(server)).request({ body: file }))).message).toMatch(/has been closed/);
  });
});

test('a Blob brings its length and its type', async () => {
  const { url } = await startServer(() => ({ body: new Blob(['a', '€'], { type: 'text/csv' }) }));
  const response = await fetch(url);
  const { 'content-length': length, 'content-type': type } = Object.fromEntries(response.headers);
  expect([length, type, await response.text()]).toEqual(['4', 'text/csv', 'a€']);
});

test.each([
  ['a missing file', () => createReadStream('/nonexistent')],
  ['a web stream', () => new ReadableStream({ pull: (controller) => controller.error(new Error('secret')) })],
  ['a list of numbers', () => [1]],
])('a stream that fails before its first byte gives a 500: %s', async (_what, source) => {
  for (const compress of [undefined, 'gzip']) {
    const { address, errors } = await startServer(() => ({ body: source(), compress }));
    const conn = await dial(address);
    await conn.write(get());
    expect(await transcript(conn)).toMatch(/^HTTP\/1.1 500 .*Connection: close.*Internal Server Error\n$/s);
    await until(() => errors.length === 1);
  }
});

test('the head of an event stream does not wait for its first piece', async () => {
  const body = new Readable({ read: () => body.destroy(new Error('late')) });
  const conn = await dial(
    (await startServer(() => ({ headers: { 'Content-Type': 'text/event-stream' }, body }))).address,
  );
  await conn.write(get());
  expect(await readHead(conn)).toMatch(/^HTTP\/1.1 200 /);
});

test.each(['x', ''])('a body of many pieces %j lets the event loop turn', async (piece) => {
  const [conn, peer] = inMemory({ writerCapacity: 16 << 20 });
  let turned = false;
  let count = 0;
  function* pieces() {
    setImmediate(() => (turned = true));
    for (; !turned && count < 300_000; count++) yield piece;
  }
  const serving = httpHandler(() => ({ body: pieces() }))(conn);
  await peer.write(get('/', 'Connection: close\r\n'));
  await peer.readToEnd();
  await peer.close();
  await serving;
  expect(count).toBeLessThan(2000);
});

describe('a streamed response to a client that sends everything before it reads', () => {
  const large = Buffer.alloc(12 << 20, 'a');
  async function* afterLarge(body) {
    yield large;
    if (body) yield String((await body.bytes()).length);
  }

  async function converse(handler, options = {}) {
    const conn = await dial((await startServer(handler, options)).address);
    await conn.write([post(`Content-Length: ${large.length}`), large, get('/next', 'Connection: close\r\n')]);
    const text = await transcript(conn);
    return { size: text.length, closes: text.slice(0, 200).includes('Connection: close'), end: text.slice(-200) };
  }
  const first = (respond) => (request) => (request.target === '/' ? respond(request) : { body: 'next' });

  test('arrives if the stream cannot want the body, and says that the connection closes', async () => {
    const { size, closes, end } = await converse(first(() => ({ body: [large] })));
    expect([size > large.length, closes, end.endsWith('a\r\n0\r\n\r\n')]).toEqual([true, true, true]);
  });

  test.each([
    ['ignores the body', () => ({ body: afterLarge() }), {}, 'a\r\n0\r\n\r\n'],
    ['ignores one past maxBodyBytes', () => ({ body: afterLarge() }), { maxBodyBytes: 1000 }, 'a\r\n0\r\n\r\n'],
    ['reads it late', ({ body }) => ({ body: afterLarge(body) }), {}, `${large.length}\r\n0\r\n\r\n`],
    ['echoes it', ({ body }) => ({ body }), {}, 'aaa'],
  ])('arrives if the stream %s, and the connection goes on', async (_what, respond, options, ending) => {
    const { size, closes, end } = await converse(first(respond), options);
    expect([size > large.length, closes]).toEqual([true, false]);
    expect(end).toContain(`${ending}HTTP/1.1 200 OK`);
  });
});

describe('the head says whether the connection goes on after a body that is not read', () => {
  const chunk = `400\r\n${'x'.repeat(1024)}\r\n`;

  test.each([
    ['a success', 200, chunk, true],
    ['a refusal', 403, chunk, false],
    ['a chunk past maxSkipBytes', 200, '1000\r\n', false],
  ])('after %s', async (_what, status, start, goesOn) => {
    const conn = await dial((await startServer(() => ({ status }), { maxSkipBytes: 2000 })).address);
    await conn.write(post('Transfer-Encoding: chunked', start));
    expect((await readHead(conn)).includes('Connection: close')).toBe(!goesOn);
    await conn.write(`${chunk.repeat(10)}0\r\n\r\n${get()}`);
    await conn.end();
    expect(await transcript(conn)).toBe(goesOn ? ok() : '');
  });
});
