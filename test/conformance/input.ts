import { bulkFor, coded, collect, expectBytes } from './support';

/** What any reader makes of a given input. `readerOf(data)` gives one whose input is `data`, then the end. */
export function inputRules(readerOf, capacity) {
  const bulk = bulkFor(capacity);

  test('chunks are yours to keep, and the end stays the end', async () => {
    const reader = await readerOf(bulk);
    expect(reader.readerCapacity).toBe(capacity);
    const chunks = [await reader.read(), ...(await collect(reader))];
    expectBytes(Buffer.concat(chunks), bulk);
    expect(chunks.every((chunk) => Buffer.isBuffer(chunk) && chunk.length > 0)).toBe(true);
    expect(await reader.read()).toBeNull();
    expect(await reader.readInto(Buffer.alloc(1))).toBe(0);
    expect(await reader.readLine()).toBeNull();
    expect(await reader.readUntil(0)).toBeNull();
    expect(await reader.skipUntil(0)).toBe(0);
    for (const call of ['fillBuf', 'readToEnd']) expect(await reader[call]()).toHaveLength(0);
  });

  test('readInto fills one target or several, small or large', async () => {
    const reader = await readerOf(bulk);
    const shapes = [[3], [2, 0, 5], [capacity + 9], [1, capacity + 1]];
    const parts = [];
    for (let round = 0, count = -1; count !== 0; round++) {
      const targets = shapes[round % shapes.length].map((size) => new Uint8Array(size));
      count = await reader.readInto(targets.length === 1 ? targets[0] : targets);
      parts.push(Buffer.concat(targets).subarray(0, count));
    }
    expectBytes(Buffer.concat(parts), bulk);
  });

  test('peek and readExact reach beyond the capacity, and an early end consumes nothing', async () => {
    const reader = await readerOf(bulk);
    const size = 2 * capacity + 1;
    expect(await reader.readExact(0)).toHaveLength(0);
    expectBytes(await reader.peek(size), bulk.subarray(0, size));
    expectBytes(await reader.readExact(size), bulk.subarray(0, size));
    await expect(reader.readExact(bulk.length)).rejects.toEqual(coded('ERR_UNEXPECTED_EOF'));
    expectBytes(await reader.peek(bulk.length), bulk.subarray(size));
    expectBytes(await reader.readToEnd(), bulk.subarray(size));
  });

  test('a delimiter is a byte, a string or bytes, and is found after a false start', async () => {
    const reader = await readerOf('a;b\r\n\r\r\n\r\ncééxababacrest');
    expect(String(await reader.readUntil(0x3b))).toBe('a;');
    expect(String(await reader.readUntil('\r\n\r\n'))).toBe('b\r\n\r\r\n\r\n');
    expect(await reader.skipUntil('éé')).toBe(5);
    expect(String(await reader.readUntil(Buffer.from('abac')))).toBe('xababac');
    expect(String(await reader.readUntil(';'))).toBe('rest');
    expect(await reader.readUntil(';')).toBeNull();
  });

  test('lines lose their LF or CRLF, and an unterminated last one counts', async () => {
    const reader = await readerOf('one\r\n\n\r\ntw\ro 🐢 é\nlast');
    expect(await reader.readLine()).toBe('one');
    expect(await collect(reader.lines())).toEqual(['', '', 'tw\ro 🐢 é', 'last']);
  });

  test('invalid UTF-8 is refused, and can be read another way', async () => {
    const reader = await readerOf(Buffer.from('caf\xe9\n', 'latin1'));
    await expect(reader.readLine()).rejects.toEqual(coded('ERR_INVALID_UTF8'));
    expect(await reader.readLine({ encoding: 'latin1' })).toBe('café');
  });

  test('a read past its limit is refused and consumes nothing', async () => {
    const reader = await readerOf('123456789\nrest');
    for (const call of [
      () => reader.readLine({ limit: 9 }),
      () => reader.readUntil('\n', { limit: 9 }),
      () => reader.skipUntil('\n', { limit: 9 }),
      () => reader.readToEnd({ limit: 13 }),
      () => reader.readExact((256 << 20) + 1),
    ]) {
      await expect(call()).rejects.toEqual(coded('ERR_LIMIT_EXCEEDED'));
    }
    expect(await reader.readLine({ limit: 10 })).toBe('123456789');
    expect(String(await reader.readToEnd({ limit: 4 }))).toBe('rest');
  });

  test('fillBuf shows what is buffered until it is consumed', async () => {
    const reader = await readerOf(bulk);
    const parts = [];
    for (let view; (view = await reader.fillBuf()).length > 0;) {
      expect(view.length).toBeLessThanOrEqual(capacity);
      parts.push(Buffer.from(view.subarray(0, Math.ceil(view.length / 2))));
      reader.consume(parts.at(-1).length);
    }
    expectBytes(Buffer.concat(parts), bulk);
    expect(() => reader.consume(1)).toThrow(coded('ERR_OUT_OF_RANGE'));
  });

  test('unread puts bytes in front, beyond the capacity and after the end', async () => {
    const reader = await readerOf('cd');
    expect(String(await reader.peek(2))).toBe('cd');
    reader.unread(Buffer.from('b'));
    reader.unread(Buffer.from('a'));
    expect(String(reader.readerBuffer())).toBe('abcd');
    expect(String(await reader.readToEnd())).toBe('abcd');
    reader.unread(bulk);
    expectBytes(await reader.readToEnd(), bulk);
  });

  test('a read that is misused or cancelled beforehand rejects, and consumes nothing', async () => {
    const reader = await readerOf('kept');
    await reader.peek(1);
    await expect(reader.readExact(-1)).rejects.toHaveProperty('name', 'RangeError');
    await expect(reader.readExact('1')).rejects.toHaveProperty('name', 'TypeError');
    await expect(reader.readInto('text')).rejects.toHaveProperty('name', 'TypeError');
    await expect(reader.readUntil('')).rejects.toThrow(/delimiter/i);
    await expect(reader.readLine({ limt: 1 })).rejects.toThrow('"limt"');
    await expect(reader.read({ signal: AbortSignal.abort('early') })).rejects.toBe('early');
    expect(String(await reader.readToEnd())).toBe('kept');
  });
}
