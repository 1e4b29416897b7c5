import fc from 'fast-check';

import { BufReader, BufWriter } from 'bufduplex';

import { coded } from '../conformance/support';
import { connectedPair } from '../support/peers';
import { failureOf, until } from '../support/wait';
import { nextTurn } from './model';
import { recording } from './recording';

describe('BufReader', () => {
  test('serves small reads from one read of the transport, and reads no further by itself', async () => {
    const inner = recording({ input: ['a\nb\nc\n', 'later'] });
    const reader = new BufReader(inner);
    expect([await reader.readLine(), await reader.readLine()]).toEqual(['a', 'b']);
    await nextTurn();
    expect(await reader.intoInner()).toEqual({ inner, unread: Buffer.from('c\n') });
    expect(inner.reads).toBe(1);
    await expect(reader.read()).rejects.toEqual(coded('ERR_MOVED'));
    await reader.close();
    expect(inner.log).not.toContain('close()');
  });

  test.each([
    ['the end', [], null],
    ['an error', [new Error('broken')], 'broken'],
  ])('leaves the transport open at %s, until it is closed', async (_name, last, outcome) => {
    const inner = recording({ input: ['a', ...last] });
    const reader = new BufReader(inner);
    expect(String(await reader.read())).toBe('a');
    expect(await reader.read().catch((error) => error.message)).toBe(outcome);
    expect(inner.log).toEqual([]);
    await reader.close();
    expect(inner.log.at(-1)).toBe('close()');
  });

  test('and a BufWriter can share a bare socket', async () => {
    const [conn, peer] = await connectedPair();
    const { inner } = conn.intoParts();
    const [reader, writer] = [new BufReader(inner), new BufWriter(inner)];
    const reply = reader.readToEnd();
    await writer.write('request');
    await writer.end();
    await peer.write(`${await peer.readToEnd()} answered`);
    await peer.end();
    expect(String(await reply)).toBe('request answered');
    await reader.close();
    expect(inner.fd).toBe(-1);
  });
});

describe('BufWriter', () => {
  test('flushBuffer and flushInner each do one half of flush', async () => {
    const inner = recording();
    const writer = new BufWriter(inner, { autoFlush: false });
    for (const flush of ['flushInner', 'flushBuffer', 'flush']) {
      await writer.write(flush[5] ?? '!');
      await writer[flush]();
    }
    expect(inner.log).toEqual(['flush()', 'IB', '!', 'flush()']);
  });

  test('end leaves the transport open, and close never reads from it', async () => {
    const inner = recording();
    const writer = new BufWriter(inner);
    void writer.write('last');
    await writer.end();
    expect(inner.log).toEqual(['last', 'flush()', 'end()']);
    await writer.close();
    expect([inner.log.at(-1), inner.reads]).toEqual(['close()', 0]);
  });

  test('buffers in your memory, behind the bytes that it holds already', async () => {
    const inner = recording();
    const memory = Buffer.from('[head........]');
    const writer = new BufWriter(inner, { buffer: memory.subarray(1, -1), filled: 4, autoFlush: false });
    await writer.write('er');
    expect([String(memory), writer.writerCapacity]).toEqual(['[header......]', 12]);
    await writer.flushBuffer();
    await writer.write('again');
    expect([String(memory), ...inner.log]).toEqual(['[againr......]', 'header']);
  });

  test.each([
    [{}, true],
    [{ aligned: true }, false],
    [{ aligned: true, autoFlush: true }, true],
  ])('with %j, whether pre-filled bytes leave by themselves is %s', async (options, leave) => {
    const inner = recording();
    const writer = new BufWriter(inner, { buffer: Buffer.from('head....'), filled: 4, ...options });
    await until(() => !leave || writer.queuedBytes === 0);
    for (let turn = 0; turn < 3; turn++) await nextTurn();
    expect(inner.log).toEqual(leave ? ['head'] : []);
  });

  const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1, maxLength: 12 });
  const textOf = (size, id) => String.fromCharCode(97 + id).repeat(size);

  test('when aligned, only a flush makes a write that stops short of a multiple of the capacity', async () => {
    const property = fc.asyncProperty(fc.integer({ min: 1, max: 16 }), sizes, async (writerCapacity, script) => {
      const inner = recording();
      const writer = new BufWriter(inner, { writerCapacity, aligned: true });
      const flushedAt = [];
      let total = 0;
      for (const [id, size] of script.entries()) {
        await writer.write(textOf(size, id));
        total += size;
        if (size % 3 === 0) await writer.flushBuffer().then(() => flushedAt.push(total));
      }
      await writer.flushBuffer().then(() => flushedAt.push(total));
      expect(inner.log.join('')).toBe(script.map(textOf).join(''));
      const ends = inner.log.map((_, index) => inner.log.slice(0, index + 1).join('').length);
      expect(ends.filter((end) => end % writerCapacity !== 0 && !flushedAt.includes(end))).toEqual([]);
    });
    await fc.assert(property, { seed: 5, numRuns: 200 });
  });

  test('wherever a write fails, what was sent and what intoParts returns add up to what was written', async () => {
    const options = fc.record({ writerCapacity: fc.integer({ min: 1, max: 32 }), aligned: fc.boolean() });
    const property = fc.asyncProperty(options, sizes, fc.nat(), async (options, script, cut) => {
      const texts = script.map(textOf);
      const inner = recording({ room: cut % texts.join('').length });
      const writer = new BufWriter(inner, options);
      for (const text of texts) void writer.write(text);
      expect(await failureOf(writer.intoInner())).toBe('full');
      const { unwritten } = writer.intoParts();
      expect(inner.log.join('') + unwritten).toBe(texts.join(''));
    });
    await fc.assert(property, { seed: 6, numRuns: 200 });
  });
});

test.each([
  [() => new BufReader({}), 'has no readInto()'],
  [() => new BufWriter(null), 'has no writeSome()'],
  [() => new BufReader(recording(), { writerCapacity: 1 }), 'Unknown option "writerCapacity"'],
  [() => new BufWriter(recording(), { buffer: 'text' }), 'Option "buffer" must be a Uint8Array'],
  [() => new BufWriter(recording(), { buffer: Buffer.alloc(0) }), 'The length of option "buffer"'],
  [() => new BufWriter(recording(), { buffer: Buffer.alloc(2), filled: 3 }), 'Option "filled"'],
  [() => new BufWriter(recording(), { filled: 1 }), 'Option "filled"'],
  [() => new BufWriter(recording(), { buffer: Buffer.alloc(2), writerCapacity: 3 }), 'Option "writerCapacity"'],
])('%p is refused', (construct, message) => {
  expect(construct).toThrow(message);
});
