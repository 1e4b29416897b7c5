import fc from 'fast-check';

import { BufDuplexer, memoryPair } from 'bufduplex';

import { connectedPair } from '../support/peers';
import { bytes, capacity, nextTurn, watch } from './model';

const text = (buffer) => buffer?.toString('latin1') ?? null;

/** The part of `input` through the first delimiter, or all of it; undefined past the limit. */
function through(input, delimiter, limit) {
  const at = input.indexOf(delimiter);
  const part = at < 0 ? input : input.slice(0, at + delimiter.length);
  return part.length > limit ? undefined : part;
}

const delimited = (resultOf) => (input, step) => {
  const part = through(input, step.verb === 'readLine' ? '\n' : text(step.delimiter), step.limit);
  return part === undefined ? { error: 'ERR_LIMIT_EXCEEDED' } : { result: resultOf(part), consumed: part.length };
};

/** A read that may stop anywhere must give the front of the input, and something unless that is empty. */
function anyPrefix(input, _step, result) {
  const prefix = input.slice(0, Math.max(1, result?.length ?? 0));
  return { result: prefix, consumed: prefix.length };
}

/** For each read: how to call it, and what it must make of `input`, which is all that is still to be read. */
const READS = {
  read: [async (conn, _step, options) => text(await conn.read(options)) ?? '', anyPrefix],
  readInto: [
    async (conn, { count, limit }, options) => {
      const targets = limit % 2 === 0 ? [Buffer.alloc(count + 1)] : [Buffer.alloc(count), Buffer.alloc(2)];
      const filled = await conn.readInto(targets, options);
      return text(Buffer.concat(targets, filled));
    },
    anyPrefix,
  ],
  fillBuf: [
    async (conn, { count }, options) => {
      const part = text((await conn.fillBuf(options)).subarray(0, count + 1));
      conn.consume(part.length);
      return part;
    },
    anyPrefix,
  ],
  readExact: [
    (conn, { count }, options) => conn.readExact(count, options).then(text),
    (input, { count }) =>
      input.length < count ? { error: 'ERR_UNEXPECTED_EOF' } : { result: input.slice(0, count), consumed: count },
  ],
  peek: [
    (conn, { count }, options) => conn.peek(count, options).then(text),
    (input, { count }) => ({ result: input.slice(0, count) }),
  ],
  readUntil: [
    (conn, { delimiter, limit }, options) => conn.readUntil(delimiter, { limit, ...options }).then(text),
    delimited((part) => part || null),
  ],
  skipUntil: [
    (conn, { delimiter, limit }, options) => conn.skipUntil(delimiter, { limit, ...options }),
    delimited((part) => part.length),
  ],
  readLine: [
    (conn, { limit }, options) => conn.readLine(limit || options.signal ? { limit, ...options } : undefined),
    delimited((part) => (part === '' ? null : part.replace(/\r?\n$/, ''))),
  ],
  readToEnd: [
    (conn, { limit }, options) => conn.readToEnd({ limit, ...options }).then(text),
    (input, { limit }) =>
      input.length > limit ? { error: 'ERR_LIMIT_EXCEEDED' } : { result: input, consumed: input.length },
  ],
};

const step = fc.record({
  verb: fc.constantFrom(...Object.keys(READS), 'readLine', 'readLine', 'unread'),
  count: fc.nat(20),
  limit: fc.option(fc.integer({ min: 1, max: 30 }), { nil: undefined, freq: 2 }),
  delimiter: bytes(3, 1),
  /** How many chunks may arrive before the read is cancelled, if it is. */
  patience: fc.option(fc.nat(2), { nil: Infinity, freq: 2 }),
  /** Whether the last of those arrives in the same tick as the cancellation. */
  races: fc.boolean(),
});

async function check([conn, peer], chunks, steps) {
  let input = text(Buffer.concat(chunks));
  const unsent = [...chunks];
  const feed = () => (unsent.length > 0 ? peer.write(unsent.shift()).then(() => peer.flush()) : peer.end());

  for (const step of steps) {
    if (step.verb === 'unread') {
      conn.unread(step.delimiter);
      input = text(step.delimiter) + input;
      continue;
    }
    const [call, model] = READS[step.verb];
    const controller = new AbortController();
    const read = watch(call(conn, step, step.patience === Infinity ? {} : { signal: controller.signal }));
    for (let fed = 0; read.state === 'pending' && fed < step.patience; fed++) {
      await Promise.race([read.settled, nextTurn()]);
      if (read.state === 'pending') await feed();
    }
    if (!step.races) await Promise.race([read.settled, nextTurn()]);
    controller.abort('cancelled');
    const { state, value } = await read.settled;
    if (value === 'cancelled') continue;
    const { consumed = 0, ...expected } = model(input, step, value);
    expect(state === 'resolved' ? { result: value } : { error: value.code }).toEqual(expected);
    input = input.slice(consumed);
  }

  while (unsent.length > 0) await feed();
  await feed();
  expect(text(await conn.readToEnd())).toBe(input);
}

/** Takes no notice of signals, as a careless transport would. */
function deaf(transport) {
  const readInto = transport.readInto.bind(transport);
  return Object.assign(transport, { readInto: (target) => readInto(target) });
}

const overMemory = (wrap) => (options) => memoryPair().map((transport) => new BufDuplexer(wrap(transport), options));

test.each([
  ['TCP', connectedPair],
  ['memory', overMemory((transport) => transport)],
  ['a transport that cannot be cancelled', overMemory(deaf)],
])('reads, cancellations and chunk boundaries over %s agree with a plain array', async (_name, connect) => {
  const chunks = fc.array(bytes(12, 1), { maxLength: 30, size: 'max' });
  const steps = fc.array(step, { maxLength: 25, size: 'max' });
  const property = fc.asyncProperty(capacity, chunks, steps, async (readerCapacity, ...script) => {
    const pair = await connect({ readerCapacity });
    await check(pair, ...script).finally(() => pair.forEach((conn) => conn.abort()));
  });
  await fc.assert(property, { seed: 2, numRuns: 150 });
});
