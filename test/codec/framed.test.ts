import fc from 'fast-check';

import { BufDuplexer, framed, fromMessages, lengthPrefixedCodec, lineCodec } from 'bufduplex';

import { cancellable, coded, collect } from '../conformance/support';
import { connectedPair } from '../support/peers';
import { failureOf } from '../support/wait';

async function framedPair(codec = lineCodec(), options = {}) {
  return (await connectedPair(options)).map((conn) => framed(conn, codec));
}

const lines = lineCodec();
const json = {
  measure: lines.measure,
  decode: (frame) => JSON.parse(frame),
  encode: (value) => lines.encode(JSON.stringify(value)),
};

test.each([
  ['lines', lineCodec({ ending: '\r\n' }), fc.string({ unit: fc.constantFrom('a', 'é', '🐢', '\r', '\0') })],
  ['length prefixes', lengthPrefixedCodec(), fc.uint8Array({ maxLength: 300 }).map(Buffer.from)],
])('%s survive any chunking, and a stream cut anywhere inside a frame is an error', async (_name, codec, message) => {
  const property = fc.asyncProperty(
    fc.array(message),
    fc.integer({ min: 1, max: 20 }),
    fc.nat(),
    async (messages, readerCapacity, cut) => {
      const frames = messages.map((each) =>
        Buffer.concat([codec.encode(each)].flat().map((part) => Buffer.from(part))),
      );
      const over = (input) =>
        framed(new BufDuplexer(fromMessages([input], { send() {}, close() {} }), { readerCapacity }), codec);
      await using whole = over(Buffer.concat(frames));
      expect(await collect(whole)).toEqual(messages);
      expect(await whole.receive()).toBeNull();

      const last = frames.at(-1);
      if (last === undefined) return;
      await using short = over(
        Buffer.concat([...frames.slice(0, -1), last.subarray(0, 1 + (cut % (last.length - 1)))]),
      );
      for (const each of messages.slice(0, -1)) expect(await short.receive()).toEqual(each);
      await expect(short.receive()).rejects.toEqual(coded('ERR_UNEXPECTED_EOF'));
      await expect(collect(short)).rejects.toEqual(coded('ERR_UNEXPECTED_EOF'));
    },
  );
  await fc.assert(property, { seed: 4, numRuns: 100 });
});

test('messages that nobody awaits arrive whole and in order, and end is passed down', async () => {
  const [near, far] = await framedPair(lengthPrefixedCodec(), { writerCapacity: 7 });
  const messages = [1, 300_000, 0, 5].map((size) => String(size % 9).repeat(size));
  for (const message of messages) void near.send(message);
  const [received] = await Promise.all([collect(far), near.end()]);
  expect(received.map(String)).toEqual(messages);
  await far.end();
  expect(await Promise.all([near.receive(), near.closed, far.closed])).toEqual([null, undefined, undefined]);
});

test('a cancelled receive consumes nothing, and a second one meanwhile is ERR_BUSY', async () => {
  const [near, far] = await framedPair();
  await far.inner.write('half');
  await near.inner.peek(4);
  const { cancel } = cancellable((options) => near.receive(options));
  await expect(near.receive()).rejects.toEqual(coded('ERR_BUSY'));
  await cancel();
  await far.send(' and half');
  expect(await near.receive()).toBe('half and half');
});

test('the connection can go back to bytes after any frame', async () => {
  const [near, far] = await framedPair(lineCodec(), { autoFlush: false });
  await far.send('UPGRADE');
  await far.inner.write('raw');
  await far.flush();
  expect([await near.receive(), String(await near.inner.readExact(3))]).toEqual(['UPGRADE', 'raw']);
});

test('a message that the codec refuses sends nothing, and is reported even if nobody awaits it', async () => {
  const [near, far] = await framedPair();
  await expect(near.send('a\nb')).rejects.toEqual(coded('ERR_OUT_OF_RANGE'));
  void near.send(42);
  await expect(near.send('next')).rejects.toThrow('The line must be a string, not 42');
  await near.send('sent');
  expect(await far.receive()).toBe('sent');
});

describe('a codec of your own', () => {
  test('may decode null, which does not end a loop', async () => {
    const [near, far] = await framedPair(json);
    for (const value of [null, 0, { a: [1] }]) void near.send(value);
    await near.end();
    expect(await collect(far)).toEqual([null, 0, { a: [1] }]);
  });

  test('may throw, which consumes nothing and leaves the connection open', async () => {
    const [near, far] = await framedPair(json);
    await near.inner.write('{oops\n1\n');
    await expect(far.receive()).rejects.toThrow('JSON');
    expect([await far.inner.readLine(), await far.receive()]).toEqual(['{oops', 1]);
  });

  test('is told where its search left off', async () => {
    const measure = jest.fn(lines.measure);
    const [near, far] = await framedPair({ ...lines, measure }, { readerCapacity: 1 });
    await near.send('x'.repeat(1000));
    await far.receive();
    expect(measure.mock.calls.reduce((searched, [bytes, seen]) => searched + bytes.length - seen, 0)).toBe(1001);
  });

  test.each([0, -1, 1.5, NaN, '1', null])('that measures %p is refused, not looped on', async (length) => {
    const [near, far] = await framedPair({ ...lines, measure: () => length });
    await near.send('x');
    await expect(far.receive()).rejects.toThrow("The length from the codec's measure() must be");
  });
});

test('split gives the receiver first, and only a pair reunites', async () => {
  const [near, far] = await framedPair();
  const [receiver, sender] = near.split();
  const [farReceiver, farSender] = far.split();
  for (const call of [near.receive(), near.send('x')]) expect(await failureOf(call)).toEqual(coded('ERR_MOVED'));
  expect([receiver.isPairOf(sender), sender.isPairOf(receiver), sender.isPairOf(farReceiver)]).toEqual([
    true,
    true,
    false,
  ]);
  for (const stranger of [farSender, null]) expect(() => receiver.reunite(stranger)).toThrow(coded('ERR_NOT_A_PAIR'));

  await Promise.all([sender.send('ping'), sender.flush(), farSender.send('one'), farSender.send('two')]);
  expect([await farReceiver.receive(), await receiver.receive()]).toEqual(['ping', 'one']);
  expect(receiver.reunite(sender)).toBe(near);
  expect(await near.receive()).toBe('two');
  await expect(receiver.receive()).rejects.toEqual(coded('ERR_MOVED'));
});

test('a frame that is taken in because measure() ends the output is received', async () => {
  const [conn, peer] = await connectedPair();
  const line = 'x'.repeat(3000);
  const measure = (...args) => (void conn.end(), lines.measure(...args));
  const messages = framed(conn, { ...json, decode: lines.decode, measure });
  const received = messages.receive();
  await peer.write(`${line}\n`);
  expect(await received).toBe(line);
});

test('a connection or codec of the wrong kind is refused by name', async () => {
  const [conn] = await connectedPair();
  expect(() => framed(conn.inner, lines)).toThrow('The connection must be a BufDuplexer');
  expect(() => framed(conn, lineCodec)).toThrow('The codec must be a codec');
});
