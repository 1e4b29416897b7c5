import { decodeLine, indexOf, LF, LineCache } from '../bytes/lines';
import { EMPTY } from '../bytes/ring';
import { codedError, limitError, typeError } from '../errors';
import { WAIT, type Outcome, type Reader } from './reader';

export interface Search {
  readonly delimiter: number | Uint8Array;
  readonly limit: number;
}

export interface LineFormat {
  readonly limit: number;
  readonly encoding: BufferEncoding;
}

/** After a line of up to this size, those that follow are decoded together. */
const SHORT_LINE = 1024;

export function view(reader: Reader): Outcome<Buffer> {
  if (reader.available > 0) return reader.lendView();
  return reader.exhausted() ? EMPTY : WAIT;
}

export function chunk(reader: Reader): Outcome<Buffer | null> {
  if (reader.available > 0) return reader.take(reader.available);
  return reader.exhausted() ? null : WAIT;
}

/** `targets` is not empty, and neither was any of them when the read began. */
export function into(reader: Reader, targets: readonly Uint8Array[]): Outcome<number> {
  const { ring } = reader;
  const bypassed = reader.takeBypassed();
  if (bypassed > 0) return bypassed;
  if (targets.some((target) => target.length === 0)) throw typeError('The target was detached during the read');
  let total = 0;
  for (const target of targets) {
    const count = ring.block.copy(target, 0, ring.start, ring.start + reader.available);
    reader.consume(count);
    total += count;
  }
  if (total > 0 || reader.exhausted()) return total;
  const first = targets[0] as Uint8Array;
  if (first.length >= reader.capacity && targets.length === 1) reader.bypassRing(first);
  return WAIT;
}

export function exact(reader: Reader, count: number): Outcome<Buffer> {
  if (reader.available >= count) return reader.take(count);
  if (!reader.exhausted()) return WAIT;
  throw codedError('ERR_UNEXPECTED_EOF', `The input ended after ${reader.available} of ${count} bytes`);
}

export function peek(reader: Reader, count: number): Outcome<Buffer> {
  const { available } = reader;
  return available >= count || reader.exhausted() ? reader.ring.copy(Math.min(available, count)) : WAIT;
}

export function rest(reader: Reader, limit: number): Outcome<Buffer> {
  if (reader.available > limit) throw limitError('The input runs past', limit);
  return reader.exhausted() ? reader.take(reader.available) : WAIT;
}

/** Consumes as it goes, unlike every other step: it serves loans, whose bytes nobody else may read. */
export function skipRest(reader: Reader): Outcome<undefined> {
  reader.consume(reader.available);
  return reader.exhausted() ? undefined : WAIT;
}

/** The length through the next delimiter, or of the remainder at the end. */
function find(reader: Reader, delimiter: number | Uint8Array, limit: number): Outcome<number> {
  const { available } = reader;
  const { block, start } = reader.ring;
  const size = typeof delimiter === 'number' ? 1 : delimiter.length;
  const index = indexOf(block, delimiter, start + reader.scanned, start + Math.min(available, limit));
  if (index >= 0) return index - start + size;
  if (available > limit) throw limitError('No delimiter came within', limit);
  reader.ruleOut(Math.max(0, available - size + 1));
  return reader.exhausted() ? available : WAIT;
}

export function until(reader: Reader, { delimiter, limit }: Search): Outcome<Buffer | null> {
  const length = find(reader, delimiter, limit);
  if (length === WAIT) return WAIT;
  return length === 0 ? null : reader.take(length);
}

export function skip(reader: Reader, { delimiter, limit }: Search): Outcome<number> {
  const length = find(reader, delimiter, limit);
  if (length !== WAIT) reader.consume(length);
  return length;
}

export function line(reader: Reader, { limit, encoding }: LineFormat): Outcome<string | null> {
  const cache = reader.lineCache;
  const cached = cache?.lineAt(reader.position, Math.min(limit, reader.available));
  if (cache !== undefined && cached !== undefined) {
    reader.consume(cache.taken);
    return cached;
  }
  if (cache !== undefined && reader.position >= cache.end) reader.cacheLines(undefined);
  const length = find(reader, LF, limit);
  if (length === WAIT) return WAIT;
  if (length === 0) return null;
  const { ring } = reader;
  const text = decodeLine(ring.block, ring.start, ring.start + length, encoding, reader.position);
  reader.consume(length);
  if (length <= SHORT_LINE && ring.length >= 2 * length && reader.position >= (cache?.end ?? -Infinity)) {
    reader.cacheLines(new LineCache(ring.view(ring.length), reader.position));
  }
  return text;
}
