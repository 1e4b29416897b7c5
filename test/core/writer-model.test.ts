import fc from 'fast-check';

import { BufDuplexer, BufWriter, socketPair } from 'bufduplex';

import { noise } from '../conformance/support';
import { capacity, nextTurn, watch } from './model';

// A rig is a `writer` whose output moves only on `accept(count)`, with `taken()`, the count that has left the
// writer, and `output()`, which is called last. Sizes are multiplied by its `scale`.

const overTransport = (writerOver) => (options) => {
  let [waiting, output] = [undefined, ''];
  const writer = writerOver(
    {
      readInto: () => new Promise(() => {}),
      writeSome: (chunks) => new Promise((resolve) => (waiting = { chunks, resolve })),
      end: async () => {},
      close: async () => {},
      abort: () => (waiting = undefined),
    },
    options,
  );
  function accept(count) {
    if (waiting === undefined) return;
    // Only now, so that memory which the writer reused too early shows.
    const text = Buffer.concat(waiting.chunks).toString('latin1', 0, count);
    output += text;
    waiting.resolve(text.length);
    waiting = undefined;
  }
  return { writer, accept, taken: () => output.length, output: () => output, scale: 1 };
};

function overSocket({ writerCapacity, autoFlush }) {
  const scale = 300;
  const [writer, peer] = socketPair({ readerCapacity: 1, writerCapacity: writerCapacity * scale, autoFlush });
  writer.inner.setSendBufferSize(4096);
  let reading = Promise.resolve('');
  const andThen = (read) => (reading = reading.then(async (output) => output + (await read()).toString('latin1')));
  return {
    writer,
    accept: (count) => void andThen(() => peer.readExact(count).catch(() => '')),
    taken: () => writer.inner.bytesWritten,
    output: () => andThen(() => peer.readToEnd().catch(() => peer.readerBuffer())).finally(() => peer.abort()),
    scale,
  };
}

const SHAPES = {
  bytes: (bytes) => bytes,
  text: (bytes) => String(bytes),
  texts: (bytes) => [String(bytes.subarray(0, 3)), String(bytes.subarray(3))],
  mixed: (bytes) => [bytes.subarray(0, 2), String(bytes.subarray(2, 4)), bytes.subarray(4)],
};

const step = fc.record({
  verb: fc.constantFrom('write', 'write', 'cancellable', 'cancel', 'tryWrite', 'reserve', 'commit', 'flush', 'accept'),
  size: fc.integer({ min: 1, max: 24 }),
  shape: fc.constantFrom(...Object.keys(SHAPES)),
  wait: fc.constantFrom(undefined, undefined, 'a microtask', 'a turn'),
});

/** Each write takes its own stretch of this, so the output shows whose bytes it has. */
const TEXT = noise(1 << 18).toString('base64');

async function check({ writer, accept, taken, output, scale }, steps) {
  /** Every write, in the order in which it must leave. */
  const writes = [];
  const flushes = [];
  let reserved;
  let cutShort;
  const textOf = (among) => among.map(({ data, outcome }) => (outcome?.state === 'rejected' ? '' : data)).join('');
  const settle = async (promise) => {
    const outcome = watch(promise);
    for (; outcome.state === 'pending'; await nextTurn()) accept(11 * scale);
    return outcome.value;
  };

  for (const [id, { verb, size, shape, wait }] of steps.entries()) {
    const data = TEXT.slice(24 * id * scale, (24 * id + size) * scale);
    const scratch = Buffer.from(data);
    if (verb === 'write' || verb === 'cancellable') {
      const controller = verb === 'write' ? undefined : new AbortController();
      const outcome = watch(writer.write(SHAPES[shape](scratch), controller && { signal: controller.signal }));
      void outcome.settled.then(() => scratch.fill(0));
      writes.push({ data, controller, outcome });
    } else if (verb === 'cancel') {
      const write = writes.filter(({ controller }) => controller).at(-1 - (size % 2));
      write?.controller.abort('cancelled');
      if (writer.channel.released) cutShort = write;
      if (cutShort) break;
    } else if (verb === 'tryWrite') {
      if (writer.tryWrite(SHAPES[shape](scratch))) writes.push({ data });
      scratch.fill(0);
    } else if (verb === 'reserve') {
      reserved = data.slice(0, writer.writerCapacity);
      (await settle(writer.reserve(reserved.length))).write(reserved);
    } else if (verb === 'commit' && reserved !== undefined) {
      writes.push({ data: reserved.slice(0, data.length) });
      writer.commit(writes.at(-1).data.length);
      reserved = undefined;
    } else if (verb === 'flush') {
      const earlier = [...writes];
      flushes.push(watch(writer.flush().then(() => taken() >= textOf(earlier).length)));
    } else {
      accept(size * scale);
    }
    if (wait !== undefined) await (wait === 'a turn' ? nextTurn() : null);
  }

  await settle(writer.end());
  const sent = await output();
  if (cutShort) {
    // The write was partly sent, and nothing that came after it may have left.
    const sendable = textOf(writes.slice(0, writes.indexOf(cutShort))) + cutShort.data;
    expect(sent).toBe(sendable.slice(0, sent.length));
  } else {
    expect(sent).toBe(textOf(writes));
    expect(flushes.map(({ value }) => value)).toEqual(flushes.map(() => true));
    for (const { outcome } of writes) expect([undefined, 'cancelled']).toContain(outcome?.value);
    expect(writer.queuedBytes).toBe(0);
  }
}

test.each([
  ['a socket', overSocket],
  ['a duplexer', overTransport((transport, options) => new BufDuplexer(transport, options))],
  [
    'an aligned BufWriter',
    overTransport((transport, options) => new BufWriter(transport, { ...options, aligned: true })),
  ],
  [
    'a BufWriter in memory of its own',
    overTransport(
      (transport, options) => new BufWriter(transport, { ...options, buffer: Buffer.alloc(options.writerCapacity) }),
    ),
  ],
])('writes, cancellations and short sends of %s agree with a plain array', async (_name, rigWith) => {
  const options = fc.record({ writerCapacity: capacity, autoFlush: fc.boolean() });
  const property = fc.asyncProperty(options, fc.array(step, { maxLength: 30, size: 'max' }), (settings, steps) => {
    const rig = rigWith(settings);
    return check(rig, steps).finally(() => rig.writer.abort());
  });
  await fc.assert(property, { seed: 3, numRuns: 150 });
});
