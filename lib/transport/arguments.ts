import { codedError, rangeError } from '../errors';
import { checkBytes, mustBe, show } from '../validate';

/** An empty target is refused, since a count of 0 means the end. */
export function checkTarget(target: Uint8Array): void {
  checkBytes(target, 'The target');
  if (target.length === 0) throw rangeError('The target must have room for at least one byte');
}

/** Checks the argument of `writeSome` and returns its size. */
export function sizeOf(chunks: readonly Uint8Array[]): number {
  const given: unknown = chunks;
  if (!Array.isArray(given)) throw mustBe('The chunks', 'an array', given);
  return chunks.reduce((size, chunk) => {
    checkBytes(chunk, 'A chunk');
    return size + chunk.length;
  }, 0);
}

/** Checks what a transport's `call` returned. */
export function checkCount(count: unknown, call: string, min: number, max: number): number {
  if (typeof count === 'number' && Number.isInteger(count) && count >= min && count <= max) return count;
  throw codedError(
    'ERR_TRANSPORT',
    `The transport's ${call}() returned ${show(count)}, not a count from ${min} to ${max}`,
  );
}
