import { randomBytes } from 'node:crypto';
import { Transform } from 'node:stream';
import { text } from 'node:stream/consumers';
import zlib from 'node:zlib';

import { HttpConnection } from 'bufduplex/http';

import { withNodePeer } from '../support/peers';
import { failureOf, isPending } from '../support/wait';
import { bodyOf, headWith, scriptedClient } from './support';

const TEXT = 'The quick brown fox. '.repeat(50);
const chunk = (bytes) => Buffer.concat([Buffer.from(`${bytes.length.toString(16)}\r\n`), bytes, Buffer.from('\r\n')]);
const chunked = (bytes) => Buffer.concat([chunk(bytes), Buffer.from('0\r\nSum: 1\r\n\r\n')]);

describe('codings', () => {
  const { gzipSync, deflateSync, deflateRawSync, brotliCompressSync } = zlib;

  test.each([
    ['gzip', gzipSync],
    ['X-GZIP', gzipSync],
    ['deflate', deflateSync],
    ['deflate', deflateRawSync],
    ['deflate', (text) => deflateSync(text, { windowBits: 9, level: 0 })],
    ['br', brotliCompressSync],
    ['identity', Buffer.from],
    ['deflate, gzip, br', (text) => brotliCompressSync(gzipSync(deflateRawSync(text)))],
  ])('%s is undone as a content and as a transfer coding', async (name, encode) => {
    for (const readerCapacity of [1, 65536]) {
      const content = await bodyOf({ 'Content-Encoding': name }, encode(TEXT), {}, { readerCapacity });
      expect(await content.text()).toBe(TEXT);
      const transfer = await bodyOf({ 'Transfer-Encoding': `${name}, chunked` }, chunked(encode(TEXT)));
      expect([await transfer.text(), transfer.trailers.get('sum')]).toEqual([TEXT, '1']);
    }
  });

  test('transfer codings come off first, and raw() leaves only the content codings', async () => {
    const content = brotliCompressSync(TEXT);
    const open = () =>
      bodyOf({ 'Content-Encoding': 'br', 'Transfer-Encoding': 'gzip, chunked' }, chunked(gzipSync(content)));
    const body = await open();
    expect(await body.text()).toBe(TEXT);
    expect(() => body.raw()).toThrow(/before any read/);
    expect(await (await open()).raw().bytes()).toEqual(content);
  });

  test('another can be plugged in', async () => {
    const invert = (bytes) => bytes.map((byte) => ~byte);
    const createDecoder = () => new Transform({ transform: (bytes, _encoding, done) => done(null, invert(bytes)) });
    const codings = { Invert: { createDecoder } };
    const body = await bodyOf({ 'Content-Encoding': 'gzip, invert' }, invert(gzipSync(TEXT)), { codings });
    expect(await body.text()).toBe(TEXT);
  });

  test('an empty body, several gzip members and padding are taken', async () => {
    expect(await (await bodyOf({ 'Content-Encoding': 'gzip' }, '')).text()).toBe('');
    const padded = Buffer.concat([gzipSync('a'), gzipSync('b'), Buffer.alloc(200_000)]);
    const body = await bodyOf({ 'Content-Encoding': 'gzip', 'Transfer-Encoding': 'chunked' }, chunked(padded));
    expect([await body.text(), body.trailers.size]).toEqual(['ab', 1]);
  });

  test.each([
    ['gzip', gzipSync(TEXT).subarray(0, -1), /not valid gzip/],
    ['deflate', deflateRawSync(TEXT).subarray(0, -3), /not valid deflate/],
    ['br', brotliCompressSync(TEXT).subarray(0, -3), /not valid br/],
    ['gzip', TEXT, /not valid gzip/],
    ['constructor', TEXT, /'constructor' is not supported/],
    ['gzip,'.repeat(6), TEXT, /More than 5 codings/],
  ])('bad data in %s is an error that stays', async (name, bytes, message) => {
    const body = await bodyOf({ 'Content-Encoding': name }, bytes);
    const error = await failureOf(body.bytes());
    expect(error).toMatchObject({ name: 'HttpError', peer: 'server', message: expect.stringMatching(message) });
    expect(await failureOf(body.read())).toBe(error);
  });

  test('a body whose coding is unknown can still be had raw', async () => {
    for (const attempt of ['text', 'read']) {
      for (const collect of [(body) => body.text(), text]) {
        const body = await bodyOf({ 'Content-Encoding': 'UTF-8', 'Content-Length': 5 }, 'hello');
        expect(await failureOf(body[attempt]())).toMatchObject({ code: 'ERR_HTTP_UNSUPPORTED' });
        expect(await collect(body.raw())).toBe('hello');
      }
    }
  });

  test('text() that refuses a coding leaves the connection free', async () => {
    const { client, peer } = await scriptedClient();
    await peer.write(`${headWith({ 'Content-Encoding': 'zip', 'Content-Length': 1 })}x`);
    await failureOf((await client.request()).body.text());
    expect(client.reusable).toBe(true);
  });

  test('whole compressed data in a cut-off body is an error', async () => {
    const body = await bodyOf({ 'Content-Encoding': 'gzip', 'Transfer-Encoding': 'chunked' }, chunk(gzipSync(TEXT)));
    expect(await failureOf(body.text())).toMatchObject({ code: 'ERR_UNEXPECTED_EOF' });
  });

  test('decoded data can be read into a small buffer', async () => {
    const data = randomBytes(50_000);
    const body = await bodyOf({ 'Content-Encoding': 'gzip' }, gzipSync(data));
    const pieces = [];
    const target = new Uint8Array(999);
    for (let count; (count = await body.readInto(target)) > 0;) pieces.push(target.slice(0, count));
    expect(Buffer.concat(pieces).equals(data)).toBe(true);
  });
});

describe('maxBodyBytes', () => {
  test.each([
    ['fixed', (size) => [{ 'Content-Length': size }, Buffer.alloc(size)]],
    ['chunked', (size) => [{ 'Transfer-Encoding': 'chunked' }, chunked(Buffer.alloc(size))]],
    ['until-close', (size) => [{}, Buffer.alloc(size)]],
    ['compressed', (size) => [{ 'Content-Encoding': 'gzip' }, zlib.gzipSync(Buffer.alloc(size))]],
  ])('is exact for a %s body', async (_kind, make) => {
    const options = { maxBodyBytes: 16384 };
    expect((await (await bodyOf(...make(16384), options)).bytes()).length).toBe(16384);
    const error = await failureOf((await bodyOf(...make(16385), options)).bytes());
    expect(error).toMatchObject({ code: 'ERR_LIMIT_EXCEEDED', message: expect.stringContaining('maxBodyBytes') });
  });

  test('is 64 MiB, and binds a stream only if it is decompressed', async () => {
    const announced = await bodyOf({ 'Content-Length': (64 << 20) + 1 }, '');
    expect((await failureOf(announced.bytes())).message).toContain('67108864');
    async function sizeOf(fields, bytes) {
      let size = 0;
      for await (const piece of await bodyOf(fields, bytes, { maxBodyBytes: 100 })) size += piece.length;
      return size;
    }
    expect(await sizeOf({}, TEXT)).toBe(TEXT.length);
    const bomb = sizeOf({ 'Content-Encoding': 'gzip' }, zlib.gzipSync(TEXT));
    expect(await failureOf(bomb)).toMatchObject({ code: 'ERR_LIMIT_EXCEEDED' });
  });
});

describe('text()', () => {
  const textOf = async (charset, hex, options = undefined) => {
    const fields = { 'Content-Type': charset ? `text/plain; charset=${charset}` : 'text/plain' };
    return (await bodyOf(fields, Buffer.from(hex, 'hex'))).text(options);
  };

  test.each([
    [undefined, 'e282ac', '€'],
    ['windows-1252', '80939f81e9', '€“Ÿ\x81é'],
    ['"ISO-8859-1"', '80e9', '€é'],
    ['iso-8859-15', 'a4', '€'],
    ['Shift_JIS', '82a0', 'あ'],
    ['euc-kr', '8c638141b0a1', '똠갂가'],
    ['ks_c_5601-1987', '8c63', '똠'],
    ['big5', '9defa440', '嘅一'],
    ['big5', '8862', 'Ê\u0304'],
    ['gb2312', 'a2e381308130', '€\x80'],
    ['euc-jp', 'a4a2', 'あ'],
    ['windows-1255', 'e5ca', '\u05d5\u05ba'],
    ['koi8-u', 'aebe', 'ўЎ'],
    ['ibm866', '1a7f80', '\x1a\x7fА'],
    ['ISO-8859-16', 'aa', 'Ș'],
    ['utf-16be', '20ac', '€'],
    ['utf-32le', 'ac200000', '€'],
    ['windows-1252', 'efbbbfe282ac', '€'],
    [undefined, 'efbbbfefbbbf', '\ufeff'],
    ['utf-8', 'fffeac20', '€'],
    ['utf-16', 'feff20ac', '€'],
    [undefined, 'fffe0000ac20000000f60100', '€😀'],
    ['unknown', '0000feff000020ac', '€'],
  ])('reads charset %s and bytes %s', async (charset, hex, text) => {
    expect(await textOf(charset, hex)).toBe(text);
  });

  test('takes a default for text that names no charset', async () => {
    expect(await textOf(undefined, '80', { defaultCharset: 'cp1252' })).toBe('€');
    expect(await textOf('utf-8', 'e282ac', { defaultCharset: 'cp1252' })).toBe('€');
    expect((await failureOf(textOf('utf-8', '61', { defaultCharset: 'x' }))).message).toMatch(/"defaultCharset"/);
  });

  test.each([
    [undefined, 'e9', /not valid utf-8, and Content-Type names no other charset/],
    [undefined, 'fffe41', /not valid utf-16le/],
    ['utf-32le', '00d80000', /not valid utf-32le/],
    ['euc-kr', '80', /not valid euc-kr/],
    ['big5', 'a4', /not valid big5/],
    ['windows-1253', 'aa', /not valid windows-1253/],
    ['klingon', '61', /'klingon' is not supported/],
  ])('does not guess at charset %s and bytes %s', async (charset, hex, message) => {
    expect((await failureOf(textOf(charset, hex))).message).toMatch(message);
  });

  test('leaves the bytes when it fails', async () => {
    const body = await bodyOf({}, Buffer.of(0xe9));
    expect(await failureOf(body.text())).toMatchObject({ code: 'ERR_HTTP_INVALID_TEXT' });
    expect(await body.bytes()).toEqual(Buffer.of(0xe9));
  });
});

describe('streaming', () => {
  test.each([
    ['plain', '', Buffer.from],
    ['compressed', 'Content-Encoding: gzip\r\n', zlib.gzipSync],
  ])('a cancelled read of a %s body loses nothing, and a second read is refused', async (_kind, field, encode) => {
    const { client, peer } = await scriptedClient();
    await peer.write(`HTTP/1.1 200 OK\r\n${field}Transfer-Encoding: chunked\r\n\r\n`);
    const { body } = await client.request();
    const controller = new AbortController();
    const reading = body.read({ signal: controller.signal });
    expect(await isPending(reading)).toBe(true);
    expect(await failureOf(body.read())).toMatchObject({ code: 'ERR_BUSY' });
    controller.abort('enough');
    expect(await failureOf(reading)).toBe('enough');
    await peer.write(chunked(encode(TEXT)));
    expect(await body.text()).toBe(TEXT);
    expect(client.reusable).toBe(true);
  });

  test('a second call never takes a share of what bytes() is collecting', async () => {
    const data = randomBytes(30_000);
    for (let microtasks = 0; microtasks < 30; microtasks++) {
      const body = await bodyOf({ 'Content-Length': data.length }, data);
      const first = body.bytes();
      for (let count = 0; count < microtasks; count++) await Promise.resolve();
      const second = await body.bytes().then(
        (bytes) => bytes.equals(data),
        (error) => error.code === 'ERR_BUSY',
      );
      expect([(await first).equals(data), second]).toEqual([true, true]);
    }
  });

  test('data before a fault is delivered first', async () => {
    const body = await bodyOf({ 'Transfer-Encoding': 'chunked' }, '2\r\nab\r\nzz\r\n');
    expect(String(await body.read())).toBe('ab');
    expect(await failureOf(body.read())).toMatchObject({ code: 'ERR_HTTP_MALFORMED' });
  });

  test.each(['fixed', 'chunked', 'until-close'])('readInto allocates no buffer for a %s body', async (framing) => {
    const data = randomBytes(1 << 20);
    const pieces = Array.from({ length: 256 }, (_none, at) => chunk(data.subarray(at << 12, (at + 1) << 12)));
    const [fields, bytes] = {
      fixed: [{ 'Content-Length': data.length }, data],
      chunked: [{ 'Transfer-Encoding': 'chunked' }, Buffer.concat([...pieces, Buffer.from('0\r\n\r\n')])],
      'until-close': [{}, data],
    }[framing];
    const [conn, peer] = await withNodePeer();
    peer.resume().write(headWith(fields));
    peer.end(bytes);
    const { body } = await new HttpConnection(conn, { host: 'a' }).request();
    const copy = Buffer.alloc(data.length);
    const target = Buffer.alloc(1000);
    const spies = ['alloc', 'allocUnsafe', 'allocUnsafeSlow', 'concat'].map((name) => jest.spyOn(Buffer, name));
    for (let at = 0, count; (count = await body.readInto(target)) > 0; at += count) target.copy(copy, at, 0, count);
    const allocations = spies.flatMap((spy) => spy.mock.calls).length;
    jest.restoreAllMocks();
    expect(copy.equals(data)).toBe(true);
    // Over a thousand reads; the ring's pool may grow by a few blocks.
    expect(allocations).toBeLessThan(20);
  });
});
