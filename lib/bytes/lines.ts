import { isAscii, isUtf8 } from 'node:buffer';

import { codedError } from '../errors';

export const LF = 0x0a;
export const CR = 0x0d;
const BYTE_ORDER_MARK = 0xfeff;
/** The mark's two bytes in UTF-16, either way round. */
const UTF16_MARKS = [BYTE_ORDER_MARK, 0xfffe];
/** Up to here a loop beats the call into `indexOf`. */
const SHORT_SCAN = 96;
/** A line that the program keeps holds its whole window in memory. */
const WINDOW = 4096;

/** Where `delimiter` first lies in `block[from..to)`, or -1. */
export function indexOf(block: Buffer, delimiter: number | Uint8Array, from: number, to: number): number {
  let at = from;
  if (typeof delimiter === 'number') {
    for (const stop = Math.min(to, from + SHORT_SCAN); at < stop; at++) if (block[at] === delimiter) return at;
  }
  if (at >= to) return -1;
  const index = block.subarray(at, to).indexOf(delimiter);
  return index < 0 ? -1 : at + index;
}

/** The text of `block[start..stop)` without its LF or CRLF. `position` is where in the input the line starts. */
export function decodeLine(
  block: Buffer,
  start: number,
  stop: number,
  encoding: BufferEncoding,
  position: number,
): string {
  let end = stop;
  if (block[end - 1] === LF) end -= end - start > 1 && block[end - 2] === CR ? 2 : 1;
  if (encoding !== 'utf8' && encoding !== 'utf-8') return block.toString(encoding, start, end);
  const text = block.toString(undefined, start, end);
  if (text.includes('\ufffd') && !isUtf8(block.subarray(start, end))) {
    const cause =
      position === 0 && end - start >= 2 && UTF16_MARKS.includes(block.readUInt16BE(start))
        ? 'it starts with the byte-order mark of UTF-16, so convert the input to UTF-8'
        : "convert the input, or give the encoding 'latin1' if that is what it is";
    throw codedError('ERR_INVALID_UTF8', `The line at byte ${position} is not valid UTF-8: ${cause}`);
  }
  return position === 0 && text.charCodeAt(0) === BYTE_ORDER_MARK ? text.slice(1) : text;
}

/** A stretch of buffered input decoded at once, since a call into the decoder costs more than a short line does. */
export class LineCache {
  /** The position in the input at which the stretch ends. */
  readonly end: number;
  /** How many bytes the last line took. */
  taken = 0;
  /** Empty unless the stretch is ASCII, where a character is a byte in every encoding. */
  private readonly text: string;

  constructor(
    buffered: Buffer,
    private readonly start: number,
  ) {
    const bytes = buffered.subarray(0, WINDOW);
    this.end = start + bytes.length;
    this.text = isAscii(bytes) ? bytes.toString('latin1') : '';
  }

  /** The line at `position`, if the stretch has all of it within `limit` bytes. */
  lineAt(position: number, limit: number): string | undefined {
    const { text } = this;
    const from = position - this.start;
    const lf = text.indexOf('\n', from);
    if (lf < 0 || lf - from >= limit) return undefined;
    this.taken = lf + 1 - from;
    return text.slice(from, lf > from && text.charCodeAt(lf - 1) === CR ? lf - 1 : lf);
  }
}
