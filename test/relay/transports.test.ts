import { readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';

import { BufReader, BufWriter, copy, fromFile, relay } from 'bufduplex';

import { chain, KINDS, opened } from '../conformance/pairs';
import { cancellable, coded, expectBytes, noise } from '../conformance/support';
import { scratchDirectory } from '../support/peers';
import { failureOf, isPending } from '../support/wait';

const DATA = noise(500_000);
const names = Object.keys(KINDS);

describe.each(names.flatMap((from) => names.map((to) => [from, to])))('from %s to %s', (from, to) => {
  test('relay sends buffered bytes first, passes each end on, and counts exactly', async () => {
    const { client, a, b, origin, expectReleased } = await chain(KINDS[from], KINDS[to]);
    void client.write(['head\n', DATA]);
    expect(await a.readLine()).toBe('head');
    void b.write('>');
    const relaying = relay(a, b);
    const [request] = await Promise.all([origin.readToEnd(), client.end()]);
    expectBytes(request, Buffer.concat([Buffer.from('>'), DATA]));
    void origin.write(DATA.subarray(1));
    const [reply] = await Promise.all([client.readToEnd(), origin.end()]);
    expectBytes(reply, DATA.subarray(1));
    expect(await relaying).toEqual({ aToB: DATA.length, bToA: DATA.length - 1 });
    await expectReleased();
  });

  test('relay passes a reset on as a reset, after the bytes before it', async () => {
    const { client, a, b, origin, expectReleased } = await chain(KINDS[from], KINDS[to]);
    const relaying = failureOf(relay(a, b));
    await origin.write('last words\n');
    await origin.flush();
    origin.abort();
    expect(await client.readLine()).toBe('last words');
    await expect(client.read()).rejects.toEqual(coded('ECONNRESET'));
    expect(await relaying).toMatchObject({ code: 'ECONNRESET', aToB: 0, bToA: 11 });
    await expectReleased();
  });

  test('relay releases both when it is cancelled', async () => {
    const { a, b, expectReleased } = await chain(KINDS[from], KINDS[to]);
    const { promise, cancel } = cancellable((options) => relay(a, b, options));
    expect(await isPending(promise)).toBe(true);
    await cancel();
    await expectReleased();
  });

  test.each(['idleTimeout', 'halfOpenTimeout'])('relay releases both at its %s', async (timeout) => {
    const { client, a, b, expectReleased } = await chain(KINDS[from], KINDS[to]);
    if (timeout === 'halfOpenTimeout') await client.end();
    await expect(relay(a, b, { [timeout]: 10 })).rejects.toEqual(coded('ETIMEDOUT'));
    await expectReleased();
  });

  test('copy goes one way, can be cancelled and resumed, and closes nothing', async () => {
    const { client, a, b, origin } = await chain(KINDS[from], KINDS[to]);
    await client.write('first\n');
    const { cancel } = cancellable((options) => copy(a, b, options));
    expect(await origin.readLine()).toBe('first');
    await cancel();
    void client.write(DATA);
    const [count, received] = await Promise.all([copy(a, b), origin.readExact(DATA.length), client.end()]);
    expect(count).toBe(DATA.length);
    expectBytes(received, DATA);
    await Promise.all([a.write('a is open\n'), b.write('b is open\n')]);
    expect([await client.readLine(), await origin.readLine()]).toEqual(['a is open', 'b is open']);
  });
});

test.each(names)('copy moves a file through %s, and out of a loan into a file', async (name) => {
  const [source, target] = ['source', 'target'].map((file) => join(scratchDirectory(), file));
  writeFileSync(source, DATA);
  const { conn, peer } = await opened(KINDS[name]);
  await using input = new BufReader(fromFile(await open(source)));
  await using output = new BufWriter(fromFile(await open(target, 'w')), { aligned: true });
  const counts = await Promise.all([copy(input, peer), copy(await conn.lend({ length: DATA.length }), output)]);
  expect(counts).toEqual([DATA.length, DATA.length]);
  expectBytes(readFileSync(target), DATA);
});
