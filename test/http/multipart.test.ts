import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';

import { buildMultipart, HttpError, HttpHeaders } from 'bufduplex/http';
import fc from 'fast-check';

import { parseMultipart } from '../../lib/http/multipart';
import { failureOf } from '../support/wait';
import { bodyOf, clientOf, startServer } from './support';

const MIXED = new HttpHeaders({ 'Content-Type': 'multipart/mixed; boundary=b' });

const partsOf = async (text, options = {}, type = 'multipart/mixed; boundary=b') =>
  (await bodyOf({ 'Content-Type': type }, text, options)).parts();

test("a form that we build is read by fetch's parser, and the other way round", async () => {
  const file = randomBytes(100_000);
  const { headers, body } = buildMultipart([
    { name: 'größe "x"', body: '€' },
    { name: 'empty', body: '' },
    { name: 'file', filename: 'résumé.bin', headers: { 'Content-Type': 'image/png' }, body: file },
  ]);
  const form = await new Response(body, { headers: [...headers] }).formData();
  expect([form.get('größe "x"'), form.get('empty'), form.get('file').name]).toEqual(['€', '', 'résumé.bin']);

  const theirs = new Response(form);
  const parts = await partsOf(Buffer.from(await theirs.arrayBuffer()), {}, theirs.headers.get('content-type'));
  expect(parts.map(({ name, filename, headers }) => [name, filename, headers.mediaType])).toEqual([
    ['größe "x"', undefined, undefined],
    ['empty', undefined, undefined],
    ['file', 'résumé.bin', 'image/png'],
  ]);
  expect([parts[0].text(), parts[1].text(), parts[2].bytes.equals(file)]).toEqual(['€', '', true]);
});

test('a backslash that a browser has not escaped is kept', async () => {
  const [part] = await partsOf(
    '--b\r\nContent-Disposition: form-data; name="a\\"b"; filename="C:\\d\\e"\r\n\r\n\r\n--b--',
  );
  expect([part.name, part.filename]).toEqual(['a"b', 'C:\\d\\e']);
});

test.each(['a\\b', 'a\\\\b', 'dir\\', '\\\\host\\'])('the name %s passes to and from FormData', async (name) => {
  const { headers, body } = buildMultipart([{ name, filename: name, body: 'x' }]);
  expect(String(body)).toContain(`name="${name}"; filename="${name}"\r\n`);
  expect(await partsOf(body, {}, headers.get('content-type'))).toMatchObject([{ name, filename: name }]);
  const form = new FormData();
  form.append(name, new Blob(['x']), name);
  const theirs = new Response(form);
  const parts = await partsOf(await theirs.text(), {}, theirs.headers.get('content-type'));
  expect(parts).toMatchObject([{ name, filename: name }]);
});

test.each(['*****', '~#!$%', 'b'.repeat(100)])('the boundary %s is taken', async (boundary) => {
  const parts = await partsOf(`--${boundary}\r\n\r\nx\r\n--${boundary}--`, {}, `multipart/mixed;boundary=${boundary}`);
  expect(parts.map((part) => part.text())).toEqual(['x']);
});

test('a file part has a type: its own, its Blob’s or that of any bytes', async () => {
  const { headers, body } = buildMultipart([
    { name: 'a', filename: 'a', body: Buffer.of(0xff) },
    { name: 'b', filename: 'b', body: new Blob(['b'], { type: 'image/png' }) },
    { name: 'c', filename: 'c', body: 'c', headers: { 'content-type': 'text/csv' } },
  ]);
  const form = await new Response(await buffer(body), { headers: [...headers] }).formData();
  expect([...form.values()].map(({ type, size }) => `${type} ${size}`)).toEqual([
    'application/octet-stream 1',
    'image/png 1',
    'text/csv 1',
  ]);
});

test('streamed and nested parts of any subtype arrive', async () => {
  const server = await startServer(async ({ headers, body }) => {
    const [streamed, nested] = await body.parts();
    const inner = await nested.parts();
    const seen = [headers.mediaType, streamed.filename, streamed.text(), ...inner.map((part) => part.text())];
    return { body: JSON.stringify(seen) };
  });
  const nested = buildMultipart([{ body: 'one' }, { body: '\r\n--\r\n' }], { subtype: 'alternative', boundary: 'a b' });
  const parts = [{ filename: 'a\\b', body: Readable.from(['str', 'eam']) }, nested];
  const request = { method: 'POST', ...buildMultipart(parts, { subtype: 'related' }) };
  const response = await (await clientOf(server)).request(request);
  expect(JSON.parse(await response.body.text())).toEqual(['multipart/related', 'a\\b', 'stream', 'one', '\r\n--\r\n']);
});

test('a preamble, padding, extended names, a charset and an epilogue are understood', async () => {
  const text =
    "preamble\r\n--b \t\r\nContent-Disposition: attachment; filename=x; filename*=UTF-8''%E2%82%AC.txt\r\n" +
    'Content-Type: text/plain;\r\n charset=windows-1252\r\n\r\n\x80\r\n--b--\r\nepilogue';
  const [part, ...others] = await partsOf(Buffer.from(text, 'latin1'));
  expect([part.filename, part.text(), others]).toEqual(['€.txt', '€', []]);
  expect(await partsOf('--b--\r\n')).toEqual([]);
  const bare = await partsOf('--b\r\nA: b\r\n\r\n--b \r\n\r\n--b\r\n\r\nx\r\n--b--');
  expect(bare.map(({ headers, bytes }) => `${headers.size} ${bytes}`)).toEqual(['1 ', '0 ', '0 x']);
});

test.each([
  ['--b\r\n\r\ncut off', /no closing boundary/],
  ['--b\r\n\r\none\r\n--b', /no closing boundary/],
  ['', /no closing boundary/],
  ['--b\n\nline feeds\n--b--\n', /no closing boundary/],
  ['--b\r\nA: b\r\n--b--', /Part 1 has no valid headers/],
  ['--b\r\nno colon\r\nA: b\r\n\r\nx\r\n--b--', /Part 1 has no valid headers/],
  ['--b\r\n\r\nx\r\n--bb\r\n\r\n\r\n--b--', /Part 2 has no valid headers/],
  ['--b\r\nA b: c\r\n\r\nx\r\n--b--', /Part 1 has no valid headers/],
])('%j is refused', async (text, message) => {
  expect(await failureOf(partsOf(text))).toMatchObject({
    code: 'ERR_HTTP_MALFORMED',
    message: expect.stringMatching(message),
  });
});

test('the type must be multipart, with a boundary', async () => {
  expect((await failureOf(partsOf('x', {}, 'text/plain'))).message).toMatch(/not a multipart type/);
  expect((await failureOf(partsOf('x', {}, 'multipart/mixed'))).message).toMatch(/no valid boundary/);
});

test('the limit is 1,000 parts unless maxParts says otherwise', async () => {
  const withParts = (count) => `${'--b\r\n\r\nx\r\n'.repeat(count)}--b--`;
  expect(await partsOf(withParts(1000))).toHaveLength(1000);
  expect((await failureOf(partsOf(withParts(1001)))).message).toMatch(/maxParts \(1000\)/);
  expect(await failureOf(partsOf(withParts(3), { maxParts: 2 }))).toMatchObject({ code: 'ERR_LIMIT_EXCEEDED' });
});

test.each([
  [[{ body: 'x' }], {}, /needs a name/],
  [[{ name: 'a' }], {}, /body must be/],
  [[{ name: 'a', body: 'x', type: 'y' }], {}, /Unknown option "type"/],
  [[{ name: 'a', body: '--b' }], { boundary: 'b' }, /holds the boundary/],
  [[], { boundary: 'b\r\n' }, /"boundary"/],
  [[], { subtype: 'a;b' }, /"subtype"/],
])('%j with %j cannot be built', (parts, options, message) => {
  expect(() => buildMultipart(parts, options)).toThrow(message);
});

test('whatever the bytes, parsing settles with parts or an HttpError', async () => {
  const piece = fc.constantFrom('--b', '\r\n--b', '\r\n--b--', '\r\n', '\r\n\r\n', '-', 'A: b', 'x', ' ', '\n');
  const property = fc.asyncProperty(fc.array(piece, { maxLength: 12 }), async (pieces) => {
    const outcome = await parseMultipart(Buffer.from(pieces.join('')), MIXED, 3, 'client').catch((error) => error);
    expect(Array.isArray(outcome) || outcome instanceof HttpError).toBe(true);
  });
  await fc.assert(property, { numRuns: 600, seed: 1 });
});
