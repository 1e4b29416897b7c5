import { memoryPair } from 'bufduplex';

import { failureOf, isPending } from '../support/wait';
import { readText, writeText } from './text';

test('a write takes what fits, and the next waits for a read', async () => {
  const [a, b] = memoryPair({ capacity: 4 });
  expect(await writeText(a, 'abc', 'def')).toBe(4);
  const write = writeText(a, 'ef');
  expect(await isPending(write)).toBe(true);
  expect(await readText(b, 1)).toBe('a');
  expect(await write).toBe(1);
  expect(await readText(b)).toBe('bcde');
});

test("the writer's memory is its own again once the write settles", async () => {
  const [a, b] = memoryPair();
  const bytes = Buffer.from('kept');
  await a.writeSome([bytes]);
  bytes.fill(0);
  expect(await readText(b)).toBe('kept');
});

test('cancelled calls move nothing', async () => {
  const [a, b] = memoryPair({ capacity: 1 });
  await writeText(a, 'x');
  const controller = new AbortController();
  const { signal } = controller;
  const calls = [a.readInto(Buffer.alloc(1), { signal }), a.writeSome([Buffer.from('y')], { signal })];
  // Both are woken in the same tick as they are cancelled.
  const moves = [writeText(b, 'z'), readText(b)];
  controller.abort('stop');
  expect(await Promise.all([...calls.map(failureOf), ...moves])).toEqual(['stop', 'stop', 1, 'x']);
  await a.end();
  expect([await readText(a), await readText(b)]).toEqual(['z', '']);
});

test('after a close the peer reads everything and then the end, and cannot write', async () => {
  const [a, b] = memoryPair();
  await writeText(a, 'last');
  await a.close();
  a.abort();
  await expect(writeText(b, 'x')).rejects.toMatchObject({ code: 'EPIPE' });
  expect([await readText(b), await readText(b)]).toEqual(['last', '']);
});

test('an abort fails the calls under way, and resets the peer behind the bytes sent', async () => {
  const [a, b] = memoryPair({ capacity: 4 });
  await writeText(a, 'last');
  const calls = [readText(a), writeText(a, 'x')].map(failureOf);
  a.abort('reason');
  expect(await Promise.all(calls)).toEqual(['reason', 'reason']);
  expect(await b.closed).toMatchObject({ code: 'ECONNRESET' });
  expect(await readText(b)).toBe('last');
  await expect(readText(b)).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test('misuse is refused', async () => {
  expect(() => memoryPair({ capacity: 0 })).toThrow('Option "capacity"');
  const [a, b] = memoryPair();
  await expect(a.readInto(Buffer.alloc(0))).rejects.toThrow('at least one byte');
  await expect(a.writeSome(Buffer.from('x'))).rejects.toThrow('The chunks must be an array');
  const read = readText(a);
  await expect(readText(a)).rejects.toMatchObject({ code: 'ERR_BUSY' });
  await b.end();
  await expect(writeText(b, 'x')).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  expect(await read).toBe('');
});
