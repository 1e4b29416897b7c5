import { createHash } from 'node:crypto';

export const CAPACITIES = [1, 7, 65_536];

/** Matches an error with this code. */
export const coded = (code) => expect.objectContaining({ code });

/** Bytes with no period, so that a lost, repeated or misplaced run shows. */
export function noise(size) {
  return createHash('shake128', { outputLength: size }).update('noise').digest();
}

/** Enough bytes to go round a ring of this capacity several times. */
export function bulkFor(capacity) {
  return noise(4 * capacity + 301);
}

/** Like `toEqual`, which is slow on large buffers. */
export function expectBytes(actual, expected) {
  expect(actual.length).toBe(expected.length);
  expect(Buffer.compare(actual, expected)).toBe(0);
}

/** More than the buffers of any pair from pairs.ts hold, so that writing it waits for the peer to read. */
export const FLOOD = noise(2 << 20);

/** Starts `call` with a signal. `cancel()` aborts it, and checks that the call rejects with the reason. */
export function cancellable(call) {
  const controller = new AbortController();
  const promise = call({ signal: controller.signal });
  const reason = new Error('cancelled');
  return {
    promise,
    cancel() {
      controller.abort(reason);
      return expect(promise).rejects.toBe(reason);
    },
  };
}

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}
