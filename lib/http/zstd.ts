import { malformed } from './errors';

const FRAME_MAGIC = 0xfd2fb528;
/** The magic numbers of skippable frames, without their last four bits. */
const SKIPPABLE_MAGIC = 0x184d2a5;
const RUN_LENGTH_BLOCK = 1;

/** So many bytes to pass over, or a little-endian number of so many bytes. */
type Field = { readonly skip: number } | { readonly read: number };

/** The fields of one frame (RFC 8878 section 3.1). It is given the value of each that is read. */
function* frameLayout(): Generator<Field, undefined, number> {
  const magic = yield { read: 4 };
  if (magic >>> 4 === SKIPPABLE_MAGIC) {
    yield { skip: yield { read: 4 } };
    return;
  }
  if (magic !== FRAME_MAGIC) throw malformed('The body is not valid zstd data');
  const descriptor = yield { read: 1 };
  const singleSegment = (descriptor >> 5) & 1;
  const windowBytes = 1 - singleSegment;
  const dictionaryBytes = (1 << (descriptor & 3)) >> 1;
  const sizeBytes = descriptor >> 6 === 0 ? singleSegment : 1 << (descriptor >> 6);
  yield { skip: windowBytes + dictionaryBytes + sizeBytes };
  for (let isLast = false; !isLast;) {
    const header = yield { read: 3 };
    isLast = (header & 1) === 1;
    yield { skip: ((header >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : header >> 3 };
  }
  if ((descriptor & 4) !== 0) yield { skip: 4 };
}

/**
 * Passes zstd data on in pieces of which none spans two frames, and throws if it stops inside a frame. Some of Node's
 * decoders drop whatever follows a frame in the same write, and take a cut frame for a whole one.
 */
export async function* splitFrames(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let layout: ReturnType<typeof frameLayout> | undefined;
  let field: Field | undefined;
  let taken = 0;
  let value = 0;
  for await (const piece of source) {
    let start = 0;
    for (let at = 0; at < piece.length || field !== undefined;) {
      layout ??= frameLayout();
      field ??= layout.next().value as Field;
      const size = 'read' in field ? field.read : field.skip;
      const count = Math.min(size - taken, piece.length - at);
      if ('read' in field && count > 0) value += piece.readUIntLE(at, count) * 256 ** taken;
      at += count;
      taken += count;
      if (taken < size) break;
      field = layout.next(value).value;
      taken = value = 0;
      if (field !== undefined) continue;
      layout = undefined;
      yield piece.subarray(start, at);
      start = at;
    }
    if (start < piece.length) yield piece.subarray(start);
  }
  if (layout !== undefined) throw malformed('The body is not valid zstd data: it stops inside a frame');
}
