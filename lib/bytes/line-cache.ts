import { isAscii } from 'node:buffer';

const CR = 0x0d;
/** A line that the program keeps holds its whole window in memory. */
const WINDOW = 4096;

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
