import fc from 'fast-check';

import { BufDuplexer, memoryPair } from 'bufduplex';

import { nextTurn, watch } from './model';

const METHODS = ['readInto', 'writeSome', 'end', 'close'];

/** Notes each breach of what the `Transport` interface promises to those who implement it. */
function policed(transport, breaches, slowMethods) {
  const underWay = new Set();
  const police = { released: false, closed: transport.closed };
  for (const method of METHODS) {
    police[method] = (...args) => {
      if (police.released) breaches.push(`${method} after the release`);
      if (underWay.has(method === 'readInto' ? method : 'writeSome')) breaches.push(`${method} overlaps`);
      police.released ||= method === 'close';
      underWay.add(method);
      const call = transport[method](...args);
      return (slowMethods.includes(method) ? call.finally(nextTurn) : call).finally(() => underWay.delete(method));
    };
  }
  police.abort = (reason) => {
    police.released = true;
    transport.abort(reason);
  };
  return police;
}

const CALLS = {
  write(side, size, options) {
    const data = String.fromCharCode(65 + (side.writes.length % 58)).repeat(size);
    const write = side.conn.write(data, options);
    side.writes.push({ data, outcome: watch(write) });
    return write;
  },
  read: (side, _size, options) => side.conn.read(options).then((chunk) => side.onRead(chunk)),
  readExact: (side, size, options) => side.conn.readExact(size, options).then((chunk) => side.onRead(chunk)),
  flush: ({ conn }, _size, options) => conn.flush(options),
  end: ({ conn }, _size, options) => conn.end(options),
  shutdown: ({ conn }, size, options) => conn.shutdown(size % 2 === 0 ? 'read' : 'both', options),
  close: ({ conn }, _size, options) => conn.close(options),
  abort: async ({ conn }) => conn.abort('aborted'),
  cancel: async ({ controllers }, size) => controllers.at(-2 - (size % 3))?.abort('cancelled'),
};

const step = fc.record({
  index: fc.nat(1),
  verb: fc.oneof(
    { weight: 4, arbitrary: fc.constantFrom('write', 'write', 'read', 'readExact', 'flush', 'cancel') },
    { weight: 1, arbitrary: fc.constantFrom('end', 'end', 'end', 'shutdown', 'shutdown', 'close', 'abort') },
  ),
  size: fc.integer({ min: 1, max: 12 }),
  /** Microtasks before the next step, or else a turn of the event loop. */
  pause: fc.option(fc.nat(8)),
});

async function check(options, slowMethods, steps) {
  const breaches = [];
  const sides = memoryPair({ capacity: 5 }).map((transport) => ({
    conn: new BufDuplexer(policed(transport, breaches, slowMethods), options),
    controllers: [],
    writes: [],
    received: '',
    onRead(chunk) {
      this.received += chunk ?? '';
    },
  }));
  const calls = [];
  for (const { index, verb, size, pause } of steps) {
    const side = sides[index];
    side.controllers.push(new AbortController());
    calls.push({ verb, outcome: watch(CALLS[verb](side, size, { signal: side.controllers.at(-1).signal })) });
    if (pause === null) await nextTurn();
    for (let tick = 0; tick < pause; tick++) await null;
  }

  calls.push(...sides.map(({ conn }) => ({ verb: 'the last close', outcome: watch(conn.close()) })));
  const pending = () => calls.filter(({ outcome }) => outcome.state === 'pending').map(({ verb }) => verb);
  for (let turn = 0; turn < 1000 && pending().length > 0; turn++) await nextTurn();
  const outcome = {
    pending: pending(),
    breaches: [...breaches],
    released: sides.map(({ conn }) => conn.inner.released),
  };
  for (const { conn } of sides) conn.abort();
  expect(outcome).toEqual({ pending: [], breaches: [], released: [true, true] });

  for (const [index, { received }] of sides.entries()) {
    // Only the last write to arrive can be one that failed, since part of a write is never followed by another.
    const { writes } = sides[1 - index];
    const started = ({ data, outcome }) => outcome.state === 'resolved' || received.includes(data[0]);
    const sent = writes.filter(started).map(({ data }) => data);
    expect(sent.join('').slice(0, received.length)).toBe(received);
  }
}

test('after any calls on both sides, closing settles every call and releases both transports', async () => {
  const capacity = fc.constantFrom(1, 7, 65_536);
  const options = fc.record({ readerCapacity: capacity, writerCapacity: capacity, autoFlush: fc.boolean() });
  const property = fc.asyncProperty(
    options,
    fc.subarray(METHODS),
    fc.array(step, { maxLength: 25, size: 'max' }),
    check,
  );
  const shutdown = { index: 0, verb: 'shutdown', size: 1, pause: null };
  const twiceDuringClose = [{}, ['close'], [shutdown, shutdown]];
  await fc.assert(property, { seed: 7, numRuns: 400, examples: [twiceDuringClose] });
});
