import { RateLimit, relay } from 'bufduplex';

import { chain } from '../conformance/pairs';
import { EVERY_KIND } from '../conformance/every-kind';
import { cancellable, coded, expectBytes, noise } from '../conformance/support';
import { failureOf, isPending, until } from '../support/wait';

// A slow machine can only make a transfer later, so these tests bound a rate from above. The benchmark does the rest.
const DATA = noise(100_000);
/** What a limit may be ahead by, in milliseconds: one share, and the time that it saves up. */
const LEAD = 45;

/** Sends `bytes` and the end, checks them on arrival, and returns the milliseconds since `began`. */
async function transfer(from, to, bytes, began) {
  const [received] = await Promise.all([to.readToEnd(), from.write(bytes), from.end()]);
  expectBytes(received, bytes);
  return performance.now() - began;
}

describe.each(Object.entries(EVERY_KIND))('over %s', (_, kind) => {
  test('a number limits each direction, buffered bytes included', async () => {
    const { client, a, b, origin } = await chain(kind);
    a.unread(DATA);
    const began = performance.now();
    const relaying = relay(a, b, { rateLimit: 500_000 });
    const up = Promise.all([origin.readToEnd(), client.end()]).then(([bytes]) => {
      expectBytes(bytes, DATA);
      return performance.now() - began;
    });
    for (const time of await Promise.all([up, transfer(origin, client, DATA, began)])) {
      expect(time).toBeGreaterThan(200 - LEAD);
    }
    expect(await relaying).toEqual({ aToB: DATA.length, bToA: DATA.length });
  });

  test('one direction waits without being idle while the other runs free, until its rate is raised', async () => {
    const { client, a, b, origin } = await chain(kind);
    const aToB = new RateLimit(2);
    await client.write(DATA.subarray(0, 5000));
    await client.flush();
    const relaying = relay(a, b, { rateLimit: { aToB }, idleTimeout: 200, halfOpenTimeout: 200 });
    await transfer(origin, client, DATA, 0);
    const start = await origin.readExact(2);
    expect(origin.readerBuffer().length).toBeLessThan(100);
    aToB.rate = Infinity;
    await client.end();
    expectBytes(Buffer.concat([start, await origin.readToEnd()]), DATA.subarray(0, 5000));
    expect(await relaying).toEqual({ aToB: 5000, bToA: DATA.length });
  });

  test('a limited relay with nothing to send is idle', async () => {
    const { client, a, b } = await chain(kind);
    await client.write('a few bytes');
    await expect(relay(a, b, { rateLimit: 1e6, idleTimeout: 30 })).rejects.toEqual(coded('ETIMEDOUT'));
  });

  test.each(['cancelling', 'a reset of the sink'])('%s does not wait for allowance', async (how) => {
    const { client, a, b, origin } = await chain(kind);
    const { promise, cancel } = cancellable((options) => relay(a, b, { ...options, rateLimit: 1 }));
    void client.write(DATA);
    await origin.readExact(1);
    if (how === 'cancelling') return cancel();
    origin.abort();
    expect(await failureOf(promise)).toMatchObject({ code: 'ECONNRESET', side: 'b' });
  });
});

test('relays of every kind stay within one limit together', async () => {
  const chains = await Promise.all(Object.values(EVERY_KIND).map((kind) => chain(kind)));
  const began = performance.now();
  const rateLimit = new RateLimit(chains.length * 300_000);
  const relays = chains.map(({ a, b }) => relay(a, b, { rateLimit }));
  const times = await Promise.all(chains.map(({ client, origin }) => transfer(client, origin, DATA, began)));
  expect(Math.max(...times)).toBeGreaterThan(333 - LEAD);
  await Promise.all([...chains.map(({ origin }) => origin.end()), ...relays]);
});

test('those who wait get equal shares in turn', async () => {
  const limit = new RateLimit(200_000);
  const turns = [];
  const spender = (name) =>
    function spend(allowance) {
      turns.push([name, allowance]);
      limit.request(spend);
      return allowance;
    };
  const spenders = [...'abcd'].map(spender);
  spenders.forEach((spend) => limit.request(spend));
  await until(() => turns.length >= 40);
  spenders.forEach((spend) => limit.withdraw(spend));
  expect(turns.slice(0, 40)).toEqual([...'abcd'.repeat(10)].map((name) => [name, 1000]));
});

test('a reset of the source is passed on after the bytes before it, at the rate', async () => {
  const { client, a, b, origin } = await chain(EVERY_KIND.TCP);
  await client.write(DATA.subarray(0, 20_000));
  await client.flush();
  const began = performance.now();
  const relaying = failureOf(relay(a, b, { rateLimit: 50_000 }));
  await origin.peek(1);
  client.abort();
  expectBytes(await origin.readExact(20_000), DATA.subarray(0, 20_000));
  expect(performance.now() - began).toBeGreaterThan(400 - LEAD);
  await expect(origin.read()).rejects.toEqual(coded('ECONNRESET'));
  expect(await relaying).toMatchObject({ code: 'ECONNRESET', side: 'a', aToB: 20_000 });
});

test('counts are live, and a limited relay leaves what waits in the kernel', async () => {
  const { client, a, b, origin } = await chain(EVERY_KIND.TCP);
  const { promise, cancel } = cancellable((options) => relay(a, b, { ...options, rateLimit: { aToB: 100 } }));
  void client.write(DATA);
  await origin.write('down');
  await until(() => b.inner.bytesWritten >= 6 && a.inner.bytesWritten === 4);
  expect([b.inner.bytesRead, await isPending(promise)]).toEqual([4, true]);
  expect(a.inner.bytesRead).toBeLessThan(DATA.length);
  await cancel();
});

test.each([
  [0, 'at least 1'],
  [NaN, 'at least 1'],
  ['5', 'must be a number'],
  [null, 'must be a number'],
])('%p is no rate', async (rate, message) => {
  expect(() => new RateLimit(rate)).toThrow(message);
  const limit = new RateLimit(5);
  expect(() => (limit.rate = rate)).toThrow(message);
  expect(limit.rate).toBe(5);
  for (const rateLimit of [rate, { aToB: rate }]) {
    const { a, b } = await chain(EVERY_KIND.TCP);
    await expect(relay(a, b, { rateLimit })).rejects.toThrow(message);
  }
});
