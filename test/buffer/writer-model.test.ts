import fc from 'fast-check';

import { BufDuplexer, BufWriter } from 'bufduplex';

import { capacity, nextTurn, watch } from './model';

/** A transport whose writes wait until `accept` says how many bytes they take. */
function throttledTransport() {
  let waiting;
  const transport = {
    output: '',
    readInto: () => new Promise(() => {}),
    writeSome(chunks) {
      expect(waiting).toBeUndefined();
      return new Promise((resolve, reject) => (waiting = { chunks, resolve, reject }));
    },
    accept(count) {
      if (waiting === undefined) return;
      // Only now, so that memory which the writer reused too early shows.
      const taken = Buffer.concat(waiting.chunks).toString('latin1', 0, count);
      transport.output += taken;
      waiting.resolve(taken.length);
      waiting = undefined;
    },
    end: async () => {},
    close: async () => {},
    abort() {
      waiting?.reject(new Error('aborted'));
      waiting = undefined;
    },
  };
  return transport;
}

const step = fc.record({
  verb: fc.constantFrom('write', 'write', 'writeArray', 'tryWrite', 'reserve', 'flush', 'cancel', 'accept', 'accept'),
  size: fc.integer({ min: 1, max: 24 }),
  wait: fc.constantFrom(undefined, 'a microtask', 'a turn'),
});

async function check(makeWriter, options, steps) {
  const transport = throttledTransport();
  const writer = makeWriter(transport, options);
  /** Every write in call order. Each has bytes of its own, so the output shows whose they are. */
  const writes = [];
  const flushes = [];
  const expected = (among = writes) => among.map(({ data, outcome }) => (outcome?.state === 'rejected' ? '' : data));
  let aborted = false;
  const abort = transport.abort;
  transport.abort = () => ((aborted = true), abort());
  const settle = async (outcome) => {
    for (; outcome.state === 'pending'; await nextTurn()) transport.accept(11);
    return outcome;
  };

  for (const [id, { verb, size, wait }] of steps.entries()) {
    if (aborted) break;
    const scratch = Buffer.from(Array.from({ length: size }, (_, at) => 5 * id + at));
    const data = scratch.toString('latin1');
    if (verb === 'write' || verb === 'writeArray') {
      const controller = new AbortController();
      const parts = verb === 'write' ? scratch : [scratch.subarray(0, 3), scratch.subarray(3)];
      const write = writer.write(parts, { signal: controller.signal });
      write.then(() => scratch.fill(0)).catch(() => {});
      writes.push({ data, controller, outcome: watch(write) });
    } else if (verb === 'tryWrite') {
      if (writer.tryWrite(scratch)) writes.push({ data });
      scratch.fill(0);
    } else if (verb === 'reserve') {
      const count = Math.min(size, options.writerCapacity);
      const { value: view } = await settle(watch(writer.reserve(count)));
      await nextTurn();
      transport.accept(1);
      await null;
      writer.commit(scratch.copy(view, 0, 0, count));
      writes.push({ data: data.slice(0, count) });
    } else if (verb === 'flush') {
      const earlier = [...writes];
      flushes.push(watch(writer.flush().then(() => transport.output.length >= expected(earlier).join('').length)));
    } else if (verb === 'cancel') {
      const write = writes.at(-1 - (size % 3));
      write?.controller?.abort('cancelled');
      if (aborted) write.cutShort = true;
    } else {
      transport.accept(size);
    }
    if (wait !== undefined) await (wait === 'a turn' ? nextTurn() : null);
  }

  await settle(watch(writer.end()));
  await nextTurn();
  if (aborted) {
    // Only the cancelling of a partly sent write aborts, and nothing that came after it may have left.
    const last = writes.findIndex((write) => write.cutShort);
    const sendable = expected(writes.slice(0, last)).join('') + writes[last].data;
    expect(transport.output).toBe(sendable.slice(0, transport.output.length));
  } else {
    expect(transport.output).toBe(expected().join(''));
    expect(flushes.map(({ value }) => value)).toEqual(flushes.map(() => true));
    for (const { outcome } of writes) expect([undefined, 'cancelled']).toContain(outcome?.value);
    expect(writer.queuedBytes).toBe(0);
  }
  writer.abort();
}

test.each([
  ['a duplexer', (transport, options) => new BufDuplexer(transport, options)],
  ['an aligned BufWriter', (transport, options) => new BufWriter(transport, { ...options, aligned: true })],
  [
    'a BufWriter in memory of its own',
    (transport, options) => new BufWriter(transport, { ...options, buffer: Buffer.alloc(options.writerCapacity) }),
  ],
])('writes, cancellations and short sends of %s agree with a plain array', async (_name, makeWriter) => {
  const options = fc.record({ writerCapacity: capacity, autoFlush: fc.boolean() });
  const steps = fc.array(step, { maxLength: 30, size: 'max' });
  const property = fc.asyncProperty(options, steps, (...script) => check(makeWriter, ...script));
  await fc.assert(property, { seed: 3, numRuns: 300 });
});
