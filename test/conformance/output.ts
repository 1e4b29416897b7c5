import { bulkFor, expectBytes } from './support';

/**
 * What any writer makes of a series of calls. `open(options)` gives a `writer`, and `finish()`, which ends it and
 * returns all that came out.
 */
export function outputRules(open, capacity) {
  const bulk = bulkFor(capacity);

  test('write takes strings, bytes and arrays of them', async () => {
    const { writer, finish } = await open();
    expect(writer.writerCapacity).toBe(capacity);
    for (const data of ['é🐢', new Uint8Array([0x21]), '', [], ['a', Buffer.from('b'), '', 'c']])
      await writer.write(data);
    await writer.write(Array(1100).fill('x'));
    expect(String(await finish())).toBe(`é🐢!abc${'x'.repeat(1100)}`);
  });

  test('the data is yours to reuse once the write resolves', async () => {
    const { writer, finish } = await open();
    const parts = [1, capacity, 2, capacity + 1, bulk.length, 3].map((size) => bulk.subarray(0, size));
    for (const part of parts) {
      const scratch = Buffer.from(part);
      await writer.write(scratch);
      scratch.fill(0);
    }
    expectBytes(await finish(), Buffer.concat(parts));
  });

  test.each([true, false])('writes that nobody awaits leave in call order (autoFlush: %s)', async (autoFlush) => {
    const { writer, finish } = await open({ autoFlush });
    const parts = [1, bulk.length, 2, 3, capacity, 5, capacity - 1, 1].map((size, id) => Buffer.alloc(size, id));
    for (const part of parts) void writer.write(part);
    expectBytes(await finish(), Buffer.concat(parts));
  });

  test('tryWrite takes all or nothing', async () => {
    const { writer, finish } = await open({ autoFlush: false });
    expect(writer.tryWrite('a')).toBe(true);
    const taken = writer.tryWrite(bulk);
    await writer.flush();
    expect(writer.tryWrite('z')).toBe(true);
    expectBytes(await finish(), Buffer.concat([Buffer.from('a'), ...(taken ? [bulk] : []), Buffer.from('z')]));
  });

  test('only the committed part of a reservation is sent', async () => {
    const { writer, finish } = await open();
    const parts = [];
    for (const size of [1, capacity, Math.ceil(capacity / 2), capacity]) {
      await writer.write('|');
      const view = await writer.reserve(size);
      expect(view.length).toBeGreaterThanOrEqual(size);
      view.fill('?');
      writer.commit(bulk.copy(view, 0, 0, size));
      parts.push(Buffer.from('|'), bulk.subarray(0, size));
    }
    const { length } = (await writer.reserve(1)).fill('?');
    expect(() => writer.commit(length + 1)).toThrow(/count/i);
    writer.commit(0);
    expectBytes(await finish(), Buffer.concat(parts));
  });

  test('without autoFlush, bytes stay in the ring until flush', async () => {
    const { writer, finish } = await open({ autoFlush: false });
    const held = bulk.subarray(0, capacity - 1);
    await writer.write(held);
    await new Promise(setImmediate);
    expectBytes(writer.writerBuffer(), held);
    expect(writer.queuedBytes).toBe(held.length);
    await writer.flush();
    expect([writer.writerBuffer().length, writer.queuedBytes]).toEqual([0, 0]);
    expectBytes(await finish(), held);
  });

  test('a write that is misused or cancelled beforehand rejects, and sends nothing', async () => {
    const { writer, finish } = await open();
    await expect(writer.write(42)).rejects.toHaveProperty('name', 'TypeError');
    await expect(writer.write(['a', null])).rejects.toHaveProperty('name', 'TypeError');
    await expect(writer.write('a', { sygnal: 1 })).rejects.toThrow('"sygnal"');
    await expect(writer.write('a', { signal: AbortSignal.abort('early') })).rejects.toBe('early');
    await expect(writer.reserve(-1)).rejects.toHaveProperty('name', 'RangeError');
    await writer.write('sent');
    expect(String(await finish())).toBe('sent');
  });
}
