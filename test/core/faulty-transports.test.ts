import { BufDuplexer, BufReader, BufWriter } from 'bufduplex';

import { coded } from '../conformance/support';
import { failureOf } from '../support/wait';
import { recording } from './recording';

const broken = new Error('broken');

/** For each way to misbehave: the method, and what the caller must be told. */
const FAULTS = {
  throws: [
    () => {
      throw broken;
    },
    broken,
  ],
  rejects: [() => Promise.reject(broken), broken],
  'rejects with nothing': [() => Promise.reject(), coded('ERR_TRANSPORT')],
};

/** For each method of a transport: a call that needs it. */
const CALLS = {
  readInto: (conn) => conn.read(),
  writeSome: (conn) => conn.write('x').then(() => conn.flush()),
  flush: (conn) => conn.flush(),
  end: (conn) => conn.end(),
  close: (conn) => conn.close(),
};

const releases = ({ log }) => log.filter((call) => call === 'abort()' || call === 'close()');

describe.each(Object.entries(CALLS))('a transport whose %s', (method, call) => {
  test.each(Object.entries(FAULTS))('%s fails the call, and is released', async (_name, [fault, error]) => {
    const inner = Object.assign(recording(), { [method]: fault });
    const conn = new BufDuplexer(inner);
    expect([await failureOf(call(conn)), await conn.closed]).toEqual([error, error]);
    expect(releases(inner)).toEqual(['abort()']);
  });

  test.each(Object.entries(FAULTS))(
    '%s is released by the close of a one-way buffer',
    async (_name, [fault, error]) => {
      const inner = Object.assign(recording(), { [method]: fault });
      const buffer = new (method === 'readInto' ? BufReader : BufWriter)(inner);
      expect(await failureOf(call(buffer))).toEqual(error);
      await buffer[Symbol.asyncDispose]();
      expect(releases(inner)).toHaveLength(1);
    },
  );
});

test.each([
  ...[-1, 0.5, 1 << 30, '1', undefined].map((count) => ['readInto', count]),
  ...[0, 2, NaN, undefined].map((count) => ['writeSome', count]),
])('a transport whose %s returns %p is not believed', async (method, count) => {
  const conn = new BufDuplexer(Object.assign(recording(), { [method]: async () => count }));
  await expect(CALLS[method](conn)).rejects.toThrow(`${method}() returned`);
  expect(await conn.closed).toEqual(coded('ERR_TRANSPORT'));
});

test.each(['writeSome', 'flush', 'close'])('a transport whose %s hangs is aborted at closeTimeout', async (method) => {
  const inner = Object.assign(recording(), { [method]: () => new Promise(() => {}) });
  const conn = new BufDuplexer(inner, { closeTimeout: 10 });
  await conn.write('x');
  await expect(conn.close()).rejects.toEqual(coded('ETIMEDOUT'));
  expect(releases(inner)).toEqual(['abort()']);
});

test('a transport that is always ready does not keep timers from running', async () => {
  const ready = { readInto: async () => 1, writeSome: async () => 1 };
  const conn = new BufDuplexer(Object.assign(recording(), ready));
  const signal = AbortSignal.timeout(1);
  await expect(conn.readToEnd({ signal })).rejects.toThrow('timeout');
  await expect(conn.write(Buffer.alloc(64 << 20), { signal: AbortSignal.timeout(1) })).rejects.toThrow('timeout');
});
