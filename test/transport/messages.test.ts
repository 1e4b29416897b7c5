import { on, once } from 'node:events';
import { PassThrough } from 'node:stream';
import { promisify } from 'node:util';

import { BufDuplexer, fromMessages } from 'bufduplex';
import { WebSocket, WebSocketServer } from 'ws';

import { afterTest } from '../support/cleanup';
import { failureOf, isPending } from '../support/wait';
import { readText, writeText } from './text';

const never = () => new Promise(() => {});
const sinkWith = (methods = {}) => ({ send: jest.fn(), close: jest.fn(), ...methods });

describe('reading', () => {
  test('fills the target from as many ready messages as fit, of any type', async () => {
    async function* source() {
      yield* ['ab', '', Buffer.from('cd'), new TextEncoder().encode('ef').buffer, 'é'];
    }
    const transport = fromMessages(source(), sinkWith());
    expect([await readText(transport, 5), await readText(transport), await readText(transport)]).toEqual([
      'abcde',
      'fé',
      '',
    ]);
  });

  test('does not wait for a message that is not ready, nor lose it when cancelled', async () => {
    const source = new PassThrough({ objectMode: true });
    const transport = fromMessages(source, sinkWith());
    source.write('one');
    source.write('two');
    expect(await readText(transport)).toBe('onetwo');
    const controller = new AbortController();
    const read = readText(transport, 100, { signal: controller.signal });
    controller.abort('stop');
    expect(await failureOf(read)).toBe('stop');
    source.write('three');
    expect(await readText(transport)).toBe('three');
  });

  test('asks the source for no more than a read has room for, and lets it reuse its memory', async () => {
    const memory = Buffer.from('0');
    function* source() {
      for (;;) yield memory.fill(memory[0] + 1);
    }
    const transport = fromMessages(source(), sinkWith());
    expect(await readText(transport, 3)).toBe('123');
    await new Promise(setImmediate);
    expect(memory.toString()).toBe('3');
  });

  test.each([
    ['an error', () => Promise.reject(new Error('broken')), 'broken'],
    ['a failure without a reason', () => Promise.reject(), 'without giving a reason'],
    ['a message that is not bytes', () => 42, 'A message must be a string or a Uint8Array, not 42'],
  ])('keeps %s behind earlier data, and never lets it pass for the end', async (_name, last, message) => {
    async function* source() {
      yield* ['ab', 'cd'];
      yield last();
    }
    const transport = fromMessages(source(), sinkWith());
    expect(await readText(transport)).toBe('abcd');
    await expect(readText(transport)).rejects.toThrow(message);
    await expect(readText(transport)).rejects.toThrow(message);
  });

  test('lets timers run under an endless source of empty messages', async () => {
    const transport = fromMessages({ [Symbol.iterator]: () => ({ next: () => ({ value: '' }) }) }, sinkWith());
    await expect(readText(transport, 1, { signal: AbortSignal.timeout(1) })).rejects.toThrow('timeout');
  });
});

describe('writing', () => {
  test('makes one message of one write, in memory of its own', async () => {
    const sink = sinkWith();
    const transport = fromMessages([], sink);
    expect([await writeText(transport, 'ab', 'c'), await writeText(transport, 'd')]).toEqual([3, 1]);
    expect(sink.send.mock.calls.map(([message]) => Buffer.from(message.buffer).toString())).toEqual(['abc', 'd']);
  });

  test('from a duplexer makes one message of each flush, however large', async () => {
    const sink = sinkWith();
    const conn = new BufDuplexer(fromMessages([], sink));
    for (const size of [1, 200_000, 3]) {
      await conn.write(Buffer.alloc(size));
      await conn.flush();
    }
    await conn.close();
    expect(sink.send.mock.calls.map(([message]) => message.length)).toEqual([1, 200_000, 3]);
  });

  test('waits for the sink, and aborts if it is cancelled', async () => {
    const sink = sinkWith({ send: never, abort: jest.fn() });
    const controller = new AbortController();
    const write = fromMessages([], sink).writeSome([Buffer.from('x')], { signal: controller.signal });
    expect(await isPending(write)).toBe(true);
    controller.abort('stop');
    expect(await failureOf(write)).toBe('stop');
    expect(sink.abort.mock.calls).toEqual([['stop']]);
  });
});

describe('ending', () => {
  test.each([
    [[], ['end'], ['close']],
    [[], ['end', 'close', 'close', 'abort'], ['close', 'return']],
    [[], ['abort', 'abort', 'close'], ['close', 'return']],
    [['end', 'abort'], ['end', 'end'], ['end']],
    [
      ['end', 'abort'],
      ['end', 'close', 'abort'],
      ['end', 'close', 'return'],
    ],
    [
      ['end', 'abort'],
      ['abort', 'close'],
      ['abort', 'return'],
    ],
  ])('with a sink that also has %j, %j passes down as %j', async (extras, calls, expected) => {
    const seen = [];
    const spies = (names) => Object.fromEntries(names.map((name) => [name, () => seen.push(name)]));
    const source = { [Symbol.asyncIterator]: () => ({ next: never, ...spies(['return']) }) };
    const transport = fromMessages(source, spies(['send', 'close', ...extras]));
    for (const call of calls) await transport[call]();
    await expect(writeText(transport, 'x')).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    expect(seen).toEqual(expected);
  });

  test('an abort fails the calls under way, though source and sink never answer', async () => {
    const source = { [Symbol.asyncIterator]: () => ({ next: never, return: never }) };
    const transport = fromMessages(source, { send: never, close: never });
    const calls = [readText(transport), writeText(transport, 'x'), transport.close()].map(failureOf);
    transport.abort('reason');
    expect(await Promise.all(calls)).toEqual(['reason', 'reason', 'reason']);
  });

  test('a sink that fails to close is aborted', async () => {
    const sink = sinkWith({ close: () => Promise.reject('lost'), abort: jest.fn() });
    expect(await failureOf(fromMessages([], sink).close())).toBe('lost');
    expect(sink.abort.mock.calls).toEqual([['lost']]);
  });
});

test('carries lines over a WebSocket, and a close reaches it', async () => {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  afterTest(() => server.close());
  await once(server, 'listening');
  const socket = new WebSocket(`ws://127.0.0.1:${server.address().port}`);
  const [[peer]] = await Promise.all([once(server, 'connection'), once(socket, 'open')]);
  async function* messages(events = on(socket, 'message', { close: ['close'] })) {
    for await (const [data] of events) yield data;
  }
  const sink = { send: promisify(socket.send.bind(socket)), close: () => socket.close(1000) };
  const conn = new BufDuplexer(fromMessages(messages(), sink));

  for (const message of ['on', 'e\ntw', 'o\n']) peer.send(message);
  expect([await conn.readLine(), await conn.readLine()]).toEqual(['one', 'two']);
  void conn.write('good');
  void conn.write('bye');
  const [[message], [code]] = await Promise.all([once(peer, 'message'), once(peer, 'close'), conn.close()]);
  expect([String(message), code]).toEqual(['goodbye', 1000]);
});

test('a source or sink of the wrong kind is refused by name', () => {
  expect(() => fromMessages(null, sinkWith())).toThrow('The source must be an async iterable');
  expect(() => fromMessages([], { send() {} })).toThrow('has no close()');
});
