import { CR, LF } from '../bytes/lines';
import { show } from '../validate';
import { cutOff, malformed } from './errors';
import { parseTrailers, type Framing } from './head';
import type { HttpHeaders } from './headers';
import { SectionScanner } from './section';
import { TOKEN } from './syntax';

const MAX_SIZE_LINE = 16 << 10;
const QUOTED = '"(?:[\\t !#-\\[\\]-~\\x80-\\xff]|\\\\[\\t -~\\x80-\\xff])*"';
const EXTENSION = `[ \\t]*;[ \\t]*${TOKEN}(?:[ \\t]*=[ \\t]*(?:${TOKEN}|${QUOTED}))?`;
const SIZE_LINE = new RegExp(`^[0-9A-Fa-f]+(?:${EXTENSION})*$`);

type State = 'size' | 'size-lf' | 'data' | 'data-cr' | 'data-lf' | 'trailers' | 'done';

/** Separates a body's data from its framing, in input that comes in pieces of any size. It does no I/O. */
export class Deframer {
  /** The data bytes that come before any more framing. */
  remaining = 0;
  trailers: HttpHeaders | undefined = undefined;
  /** The data bytes that the last `decode` found, also if it then threw. */
  produced = 0;
  private state: State = 'size';
  private line = '';
  private scanner: SectionScanner | undefined = undefined;

  constructor(
    readonly framing: Framing,
    private readonly maxTrailerBytes: number,
  ) {
    if (framing === 'chunked') return;
    this.remaining = framing === 'until-close' ? Infinity : framing;
    this.state = framing === 0 ? 'done' : 'data';
  }

  get done(): boolean {
    return this.state === 'done';
  }

  /**
   * Copies data from `input` until `target` is full, or drops it if there is no target. Returns the count of
   * input bytes used, which never reaches past the end of the body.
   */
  decode(input: Buffer, target: Uint8Array | undefined): number {
    let at = 0;
    this.produced = 0;
    while (at < input.length && this.state !== 'done') {
      if (this.state === 'trailers') {
        at = this.scanTrailers(input, at);
      } else if (this.state === 'data') {
        const count = Math.min(this.remaining, input.length - at, (target?.length ?? Infinity) - this.produced);
        if (count <= 0) break;
        if (target !== undefined) input.copy(target, this.produced, at, at + count);
        at += count;
        this.produced += count;
        this.advance(count);
      } else {
        this.frame(input[at++] as number);
      }
    }
    return at;
  }

  /** Counts data that was taken without `decode`: `remaining` bytes at most. */
  advance(count: number): void {
    this.remaining -= count;
    if (this.remaining === 0) this.state = this.framing === 'chunked' ? 'data-cr' : 'done';
  }

  /** The input has ended. Throws unless that is how this body ends. */
  end(): void {
    if (this.framing !== 'until-close') throw this.truncation();
    this.state = 'done';
  }

  /** The error for input that stops here. */
  truncation(): Error {
    const { framing, remaining } = this;
    if (typeof framing !== 'number') return cutOff('The connection was cut off before the end of the body');
    return cutOff(`The connection ended after ${framing - remaining} of the body's ${framing} bytes`);
  }

  private frame(byte: number): void {
    if (this.state === 'size') {
      if (byte === CR) this.state = 'size-lf';
      else if (byte === LF) throw malformed('A chunk size is followed by an LF without a CR');
      else if (this.line.length === MAX_SIZE_LINE) throw malformed(`A chunk size line is over ${MAX_SIZE_LINE} bytes`);
      else this.line += String.fromCharCode(byte);
    } else if (this.state === 'size-lf') {
      if (byte !== LF) throw malformed('A chunk size is followed by a CR without an LF');
      this.startChunk();
    } else {
      if (byte !== (this.state === 'data-cr' ? CR : LF)) throw malformed('A chunk does not end with CRLF');
      this.state = this.state === 'data-cr' ? 'data-lf' : 'size';
    }
  }

  private startChunk(): void {
    const size = SIZE_LINE.test(this.line) ? parseInt(this.line, 16) : NaN;
    if (!Number.isSafeInteger(size)) throw malformed(`${show(this.line)} is not a chunk size`);
    this.line = '';
    this.remaining = size;
    this.state = size === 0 ? 'trailers' : 'data';
  }

  private scanTrailers(input: Buffer, offset: number): number {
    this.scanner ??= new SectionScanner('trailer section', this.maxTrailerBytes);
    const end = this.scanner.scan(input, offset);
    const section = this.scanner.take();
    if (section !== undefined) {
      if (section !== '') this.trailers = parseTrailers(section);
      this.state = 'done';
    }
    return end;
  }
}
