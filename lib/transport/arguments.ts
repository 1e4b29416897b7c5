import { rangeError } from '../errors';
import { checkBytes, mustBe } from '../validate';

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
