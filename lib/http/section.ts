import { EMPTY } from '../bytes/ring';
import { malformed, tooLarge } from './errors';

// Not imported: V8 would load an imported constant again for each byte.
const TAB = 0x09;
const LF = 0x0a;
const CR = 0x0d;
const SPACE = 0x20;
const DELETE = 0x7f;

const USUAL_SECTION = /(?:[ -~]+\r\n)+\r\n/y;
const MAX_USUAL_SECTION = 2048;

/**
 * Finds the end of a head or of a trailer section, in input that comes in pieces of any size. It never goes back
 * to an earlier piece, and copies only a section that is spread over several pieces.
 */
export class SectionScanner {
  /** Whether everything that it has been given was ASCII. */
  ascii = true;
  private text: string | undefined = undefined;
  private kept: Buffer = EMPTY;
  private keptLength = 0;
  /** Bytes taken for this section, with the empty lines before it. */
  private size = 0;
  private lineIsEmpty = true;
  private afterCr = false;
  private begun = false;

  constructor(
    private readonly kind: 'head' | 'trailer section',
    private readonly limit: number,
    /** Whether an empty line before a head may be a bare LF, as some servers leave after a body. */
    private readonly skipsBareLf: boolean = false,
  ) {}

  /** Whether a section, or a part of one, has come and has not been taken. Empty lines before a head do not count. */
  get started(): boolean {
    return this.begun || this.text !== undefined;
  }

  /** Takes `bytes[offset..end)`, up to the end of the section at most, and returns the offset after what it took. */
  scan(bytes: Buffer, offset: number, end: number = bytes.length): number {
    const stop = Math.min(end, offset + this.limit - this.size);
    const length = this.size === 0 ? this.matchWhole(bytes, offset, stop) : 0;
    if (length > 0) return offset + length;
    let { lineIsEmpty, afterCr, begun } = this;
    let start = offset;
    for (let at = offset; at < stop; at++) {
      const byte = bytes[at] as number;
      if (byte >= SPACE && byte < DELETE && !afterCr) {
        lineIsEmpty = false;
        begun = true;
      } else if (afterCr) {
        if (byte !== LF) throw malformed(`The ${this.kind} has a CR without an LF`);
        if (lineIsEmpty && (begun || this.kind !== 'head')) return this.complete(bytes, start, at + 1);
        if (!begun) start = at + 1;
        afterCr = false;
        lineIsEmpty = true;
      } else if (byte > DELETE || byte === TAB) {
        this.ascii &&= byte === TAB;
        lineIsEmpty = false;
        begun = true;
      } else if (byte === CR) {
        afterCr = true;
      } else if (byte === LF && !begun && this.skipsBareLf) {
        start = at + 1;
      } else {
        const what = byte === LF ? 'an LF without a CR' : `the control byte 0x${byte.toString(16).padStart(2, '0')}`;
        throw malformed(`The ${this.kind} has ${what}`);
      }
    }
    if (stop < end) throw tooLarge(431, `The ${this.kind}`, 'maxHeadBytes', this.limit);
    this.size += stop - offset;
    this.lineIsEmpty = lineIsEmpty;
    this.afterCr = afterCr;
    this.begun = begun;
    if (begun) this.keep(bytes, start, stop);
    return stop;
  }

  /** The section, once it is whole: lines that end in CRLF and hold no other control byte than tab. */
  take(): string | undefined {
    const { text } = this;
    this.text = undefined;
    return text;
  }

  /** The usual section has come whole and is plain ASCII, which a pattern sees sooner than a loop. Returns its length. */
  private matchWhole(bytes: Buffer, start: number, end: number): number {
    const text = bytes.toString('latin1', start, Math.min(end, start + MAX_USUAL_SECTION));
    USUAL_SECTION.lastIndex = 0;
    if (!USUAL_SECTION.test(text)) return 0;
    this.text = text.slice(0, USUAL_SECTION.lastIndex - 2);
    return USUAL_SECTION.lastIndex;
  }

  private complete(bytes: Buffer, start: number, end: number): number {
    if (this.keptLength === 0) {
      this.text = bytes.toString('latin1', start, end - 2);
    } else {
      this.keep(bytes, start, end);
      this.text = this.kept.toString('latin1', 0, this.keptLength - 2);
      this.kept = EMPTY;
    }
    this.size = this.keptLength = 0;
    this.begun = this.afterCr = false;
    this.lineIsEmpty = true;
    return end;
  }

  private keep(bytes: Buffer, start: number, end: number): void {
    const length = this.keptLength + end - start;
    if (length > this.kept.length) this.kept = Buffer.concat([this.kept], 2 * length);
    this.keptLength += bytes.copy(this.kept, this.keptLength, start, end);
  }
}
