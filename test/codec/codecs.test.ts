import { BufDuplexer, framed, fromMessages, lengthPrefixedCodec, lineCodec, stats } from 'bufduplex';

import { coded, collect } from '../conformance/support';
import { connectedPair } from '../support/peers';
import { isPending } from '../support/wait';

const over = (codec, ...input) => framed(new BufDuplexer(fromMessages(input, { send() {}, close() {} })), codec);
const hex = (text) => Buffer.from(text, 'hex');

describe('lengthPrefixedCodec', () => {
  test.each([
    [{}, '00000102'],
    [{ endian: 'little' }, '02010000'],
    [{ prefixBytes: 2 }, '0102'],
    [{ prefixBytes: 3, endian: 'little' }, '020100'],
    [{ prefixBytes: 8 }, '0000000000000102'],
  ])('with %j puts %s before 258 bytes', async (options, prefix) => {
    const [codec, body] = [lengthPrefixedCodec(options), Buffer.alloc(258, 'x')];
    expect(Buffer.concat(codec.encode(body))).toEqual(Buffer.concat([hex(prefix), body]));
    expect(await collect(over(codec, hex(prefix), body))).toEqual([body]);
  });

  test.each([
    [4, 'ffffffff'],
    [5, '0100000000'],
    [8, 'ffffffffffffffff'],
  ])('refuses the %d-byte prefix %s as it arrives, and allocates nothing for it', async (prefixBytes, prefix) => {
    const [conn, peer] = await connectedPair();
    const before = process.memoryUsage().arrayBuffers;
    await peer.write(hex(prefix));
    const receive = framed(conn, lengthPrefixedCodec({ prefixBytes })).receive();
    await expect(receive).rejects.toThrow('the limit of 16777216 bytes');
    await expect(receive).rejects.toEqual(coded('ERR_LIMIT_EXCEEDED'));
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(1 << 20);
  });

  test('allocates for the bytes that arrive, not for a length within the limit', async () => {
    const [conn, peer] = await connectedPair();
    const before = process.memoryUsage().arrayBuffers;
    await peer.write([hex('ffffffff'), 'a few bytes']);
    await conn.peek(15);
    expect(await isPending(framed(conn, lengthPrefixedCodec({ limit: Infinity })).receive())).toBe(true);
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(1 << 20);
  });

  test('takes a message of exactly the limit, in both directions, and no more', async () => {
    const codec = lengthPrefixedCodec({ limit: 2, prefixBytes: 1 });
    const messages = over(codec, '\x02é\x03abc');
    expect(String(await messages.receive())).toBe('é');
    await expect(messages.receive()).rejects.toEqual(coded('ERR_LIMIT_EXCEEDED'));
    expect(Buffer.concat(codec.encode('é'))).toEqual(hex('02c3a9'));
    expect(() => codec.encode('éa')).toThrow(coded('ERR_LIMIT_EXCEEDED'));
  });

  test('refuses a message whose length the prefix cannot hold', () => {
    expect(() => lengthPrefixedCodec({ prefixBytes: 1 }).encode(Buffer.alloc(256))).toThrow('the limit of 255 bytes');
  });
});

describe('lineCodec', () => {
  test('refuses a line with no end at the limit, holding little more than that', async () => {
    const [conn, peer] = await connectedPair();
    const before = stats().ringBytes;
    void peer.write(Buffer.alloc(32 << 20, 'x'));
    await expect(framed(conn, lineCodec()).receive()).rejects.toEqual(coded('ERR_LIMIT_EXCEEDED'));
    expect(conn.inner.bytesRead).toBeGreaterThan(1 << 20);
    expect(stats().ringBytes - before).toBeLessThanOrEqual(4 << 20);
  });

  test('takes a line of exactly the limit, in both directions, and no more', async () => {
    const codec = lineCodec({ limit: 3 });
    const lines = over(codec, 'é\néa\n');
    expect(await lines.receive()).toBe('é');
    await expect(lines.receive()).rejects.toEqual(coded('ERR_LIMIT_EXCEEDED'));
    expect(codec.encode('é')).toBe('é\n');
    expect(() => codec.encode('éa')).toThrow(coded('ERR_LIMIT_EXCEEDED'));
  });

  test('reads what Windows writes: a byte-order mark at the start, and CRLF', async () => {
    expect(await collect(over(lineCodec(), '\ufeffone\r\n\r\n\ufefftwo\n'))).toEqual(['one', '', '\ufefftwo']);
  });

  test('names UTF-16 in either byte order as the cause of a refusal', async () => {
    const little = Buffer.from('\ufeffone\r\ntwo\r\n', 'utf16le');
    for (const input of [little, Buffer.from(little).swap16()]) {
      await expect(collect(over(lineCodec(), input))).rejects.toThrow('byte-order mark of UTF-16');
    }
  });

  test('refuses invalid UTF-8, says where, and reads it as Latin-1 if asked', async () => {
    const input = Buffer.from('ok\ncafé\n', 'latin1');
    await expect(collect(over(lineCodec(), input))).rejects.toThrow('at byte 3 is not valid UTF-8');
    const latin1 = lineCodec({ encoding: 'latin1', ending: '\r\n' });
    expect(await collect(over(latin1, input))).toEqual(['ok', 'café']);
    expect(latin1.encode('café')).toEqual(Buffer.from('café\r\n', 'latin1'));
  });

  test.each([
    [{}, 'one\ntwo'],
    [{}, 'one\r'],
    [{ encoding: 'latin1' }, 'one\u010atwo'],
  ])('with %j refuses to send %j, which would arrive as something else', (options, line) => {
    expect(() => lineCodec(options).encode(line)).toThrow(coded('ERR_OUT_OF_RANGE'));
  });
});

test('bad options are refused by name', () => {
  expect(() => lineCodec({ maxLength: 1 })).toThrow('Unknown option "maxLength"');
  expect(() => lineCodec({ encoding: 'utf16le' })).toThrow('Option "encoding"');
  expect(() => lengthPrefixedCodec({ prefixBytes: 9 })).toThrow('Option "prefixBytes"');
});
