import { memoryPair, UnownedReadBuffer, UnownedWriteBuffer } from 'bufduplex';

import { cancellable, coded } from '../conformance/support';
import { failureOf, isPending } from '../support/wait';
import { nextTurn } from './model';
import { recording } from './recording';

describe('UnownedReadBuffer', () => {
  test('has the reading calls, over one read of the transport', async () => {
    const source = recording({ input: ['one\ntwo;skip;3456789'] });
    const buffer = new UnownedReadBuffer({ readerCapacity: 20 });
    buffer.unread('>');
    expect(String(await buffer.read(source))).toBe('>');
    expect(await buffer.readLine(source)).toBe('one');
    expect(String(await buffer.readUntil(source, ';'))).toBe('two;');
    expect(await buffer.skipUntil(source, ';')).toBe(5);
    expect(String(await buffer.peek(source, 2)) + (await buffer.readExact(source, 1))).toBe('343');
    expect(await buffer.readInto(source, Buffer.alloc(2))).toBe(2);
    expect(String(await buffer.fillBuf(source))).toBe('6789');
    buffer.consume(1);
    expect([String(buffer.readerBuffer()), buffer.readerCapacity, source.reads]).toEqual(['789', 20, 1]);
    expect(String(await buffer.readToEnd(source))).toBe('789');
    expect(source.log).toEqual([]);
  });

  test('carries bytes over to the next transport, but no end or error', async () => {
    const buffer = new UnownedReadBuffer();
    await expect(buffer.readExact(recording({ input: ['a'] }), 3)).rejects.toEqual(coded('ERR_UNEXPECTED_EOF'));
    await expect(buffer.readExact(recording({ input: ['b', new Error('broken')] }), 3)).rejects.toThrow('broken');
    expect(String(await buffer.readExact(recording({ input: ['c'] }), 3))).toBe('abc');
  });

  test('refuses another transport while a read waits, and lets go of its own when cancelled', async () => {
    const [source, peer] = memoryPair();
    const buffer = new UnownedReadBuffer();
    const { cancel } = cancellable((options) => buffer.read(source, options));
    await expect(buffer.read(recording())).rejects.toEqual(coded('ERR_BUSY'));
    await expect(buffer.read('source')).rejects.toThrow('has no readInto()');
    await cancel();
    await peer.writeSome([Buffer.from('x')]);
    expect(await source.readInto(Buffer.alloc(9))).toBe(1);
  });
});

describe('UnownedWriteBuffer', () => {
  test('sends only during a call, to the transport of that call', async () => {
    const [first, second] = [recording(), recording()];
    const buffer = new UnownedWriteBuffer({ writerCapacity: 4 });
    await buffer.write(first, 'ab');
    for (let turn = 0; turn < 3; turn++) await nextTurn();
    expect([first.log, String(buffer.writerBuffer()), buffer.queuedBytes, buffer.writerCapacity]).toEqual([
      [],
      'ab',
      2,
      4,
    ]);
    await buffer.write(first, 'cd');
    expect(first.log).toEqual(['abcd']);
    await buffer.write(first, 'e');
    await buffer.flushBuffer(second);
    await buffer.flush(first);
    expect([first.log, second.log]).toEqual([['abcd', 'flush()'], ['e']]);
  });

  test('gives the next transport exactly what a failed one did not take', async () => {
    const [failing, spare] = [recording({ room: 3 }), recording()];
    const buffer = new UnownedWriteBuffer({ writerCapacity: 4 });
    await buffer.write(failing, 'a');
    expect(await failureOf(buffer.write(failing, 'bcdefghij'))).toBe('full');
    await buffer.flushBuffer(spare);
    expect([failing.log.join(''), spare.log.join('')]).toEqual(['abc', 'defghij']);
  });

  test.each(['abc', 'abcdefgh'])(
    'cancelling a partly sent %j aborts its transport, and the buffer goes on',
    async (text) => {
      const [[stuck, peer], spare] = [memoryPair({ capacity: 1 }), recording()];
      const buffer = new UnownedWriteBuffer({ writerCapacity: 4 });
      await buffer.write(spare, '>');
      if (text.length > 4) await buffer.flushBuffer(recording());
      const { promise, cancel } = cancellable((options) => buffer.write(stuck, text, options));
      expect(await isPending(promise)).toBe(true);
      await expect(buffer.flush(spare)).rejects.toEqual(coded('ERR_BUSY'));
      await cancel();
      expect(await peer.closed).toEqual(coded('ECONNRESET'));
      await buffer.write(spare, 'new');
      await buffer.flushBuffer(spare);
      expect(spare.log).toEqual(['new']);
    },
  );

  test('reports a bad write that nobody awaited at the next call', async () => {
    const sink = recording();
    const buffer = new UnownedWriteBuffer();
    void buffer.write(sink, Buffer.alloc(1 << 16));
    void buffer.write(sink, 42);
    await expect(buffer.flush(sink)).rejects.toThrow('not 42');
    await buffer.flush(sink);
    void buffer.write('sink', 'text');
    await expect(buffer.flush(recording())).rejects.toThrow('has no writeSome()');
  });
});
