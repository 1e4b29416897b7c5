import { constants } from 'node:buffer';

import { EMPTY } from '../bytes/ring';
import { abortable, RESOLVED, signalOf, waitRules, type WaitOptions } from '../cancel';
import { codedError, ignore, rangeError, typeError } from '../errors';
import { checkBytes, checkOptions, type Rules } from '../validate';
import type { BodyReader } from './body-reader';
import { decodeText, knownCharset } from './charset';
import { decode, effective, whyUndecodable } from './codings';
import { blame, tooLarge } from './errors';
import { HttpHeaders } from './headers';
import { parseMultipart, type Part } from './multipart';
import type { Wire } from './wire';

export interface TextOptions extends WaitOptions {
  /** For text with no byte-order mark whose Content-Type names no charset. Default UTF-8. */
  defaultCharset?: string | undefined;
}

const textRules: Rules<TextOptions> = { ...waitRules, defaultCharset: knownCharset };
const FIRST_ALLOCATION = 4096;
/** For less, setting a copy up costs more than it saves. */
const MIN_COPY = 16 << 10;

async function* chunksOf(reader: BodyReader): AsyncGenerator<Buffer> {
  for (let chunk = await reader.read(); chunk !== null; chunk = await reader.read()) yield chunk;
}

async function* only(bytes: Buffer): AsyncGenerator<Buffer> {
  if (bytes.length > 0) yield await Promise.resolve(bytes);
}

/**
 * The body of a message that came in, with its codings undone. It holds the connection's read half until it has
 * been read to its end or discarded. Reads reject with an `HttpError` if it is cut off, malformed or too large,
 * and with `ERR_BUSY` while another waits.
 */
export class HttpBody implements AsyncIterable<Buffer>, AsyncDisposable {
  private keepsContentCodings = false;
  private started = false;
  private busy = false;
  private decoded: AsyncGenerator<Buffer> | undefined = undefined;
  /** Decoded data that is on its way or left over. It outlasts a read that is cancelled. */
  private ahead: Promise<IteratorResult<Buffer, unknown>> | undefined = undefined;
  private whole: Buffer | undefined = undefined;
  /** Why the content codings cannot be undone. The body is then still whole, for `raw`. */
  private refusal: unknown = undefined;

  /** @internal An empty body has no reader. */
  constructor(
    private readonly wire: Wire,
    private readonly headers: HttpHeaders,
    private readonly reader: BodyReader | undefined,
  ) {}

  /** The trailer fields. Empty until the body has been read to its end. */
  get trailers(): HttpHeaders {
    return this.reader?.deframer.trailers ?? new HttpHeaders();
  }

  /**
   * Leaves the content codings in place, and returns this body. Throws `ERR_BUSY` once reading has begun, unless that
   * was refused because a coding is unknown.
   */
  raw(): this {
    if (this.started && !this.keepsContentCodings && this.refusal === undefined) {
      throw codedError('ERR_BUSY', 'raw() must come before any read');
    }
    this.keepsContentCodings = true;
    return this;
  }

  /** The next piece, which is yours to keep; null at the end. A cancelled read consumes nothing. */
  async read(options?: WaitOptions): Promise<Buffer | null> {
    const signal = signalOf(options);
    const reader = this.begin();
    if (reader === undefined) return null;
    const { decoded } = this;
    return this.alone(
      decoded === undefined ? reader.read(options) : this.readDecoded(reader, decoded, Infinity, signal),
    );
  }

  /**
   * Copies data into `target` and returns the count; 0 at the end. It allocates no buffer, unless there is a
   * coding to undo. A cancelled read consumes nothing.
   */
  async readInto(target: Uint8Array, options?: WaitOptions): Promise<number> {
    signalOf(options);
    checkBytes(target, 'The target');
    if (target.length === 0) throw rangeError('The target must not be empty');
    const reader = this.begin();
    return reader === undefined ? 0 : this.alone(this.fill(reader, target, options));
  }

  /** Leaving the loop early discards the rest. */
  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer, void, undefined> {
    let chunk = await this.read();
    try {
      for (; chunk !== null; chunk = await this.read()) yield chunk;
    } finally {
      if (chunk !== null) this.discard();
    }
  }

  /** All that is left, up to `maxBodyBytes`. Later calls give the same bytes. Cancelling discards the body. */
  async bytes(options?: WaitOptions): Promise<Buffer> {
    try {
      signalOf(options);
      if (this.whole !== undefined) return this.whole;
      if (this.wire.peer === 'server' && !this.started && this.isRefused()) await this.setAside(options);
      const reader = this.begin();
      if (reader === undefined) return EMPTY;
      return await this.alone(this.collect(reader, options).then((bytes) => (this.whole = bytes)));
    } catch (error) {
      if (options?.signal?.aborted === true) this.discard();
      throw error;
    }
  }

  /**
   * `bytes()` as text, by its byte-order mark or else the charset of Content-Type. Rejects with
   * `ERR_HTTP_INVALID_TEXT` if the bytes are not valid in it; `bytes()` still gives them. Cancelling discards the body.
   */
  async text(options?: TextOptions): Promise<string> {
    checkOptions(options, textRules);
    const bytes = await this.bytes({ signal: options?.signal });
    try {
      return decodeText(bytes, this.headers.charset ?? options?.defaultCharset);
    } catch (error) {
      throw blame(this.wire.peer, error);
    }
  }

  /**
   * `bytes()` as a multipart body of any subtype, of up to `maxParts` parts. Rejects with `ERR_HTTP_UNSUPPORTED` for
   * another type. Cancelling discards the body.
   */
  async parts(options?: WaitOptions): Promise<Part[]> {
    const bytes = await this.bytes(options);
    return parseMultipart(bytes, this.headers, this.wire.settings.maxParts, this.wire.peer);
  }

  /**
   * Gives up the rest; reads then reject with `ERR_CLOSED`. A client keeps the connection only if the rest has
   * arrived already. A server skips it after the response.
   */
  discard(): void {
    this.decoded?.return(undefined).catch(ignore);
    this.reader?.discard();
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.discard();
    return RESOLVED;
  }

  /** @internal What a message must say to send this body on as it came; undefined if there is none. */
  describe(): { length: number | undefined; contentEncoding: string | undefined } | undefined {
    if (this.reader === undefined) return undefined;
    if (this.started || this.reader.discarded)
      throw typeError('A body that was read from or discarded cannot be sent on');
    const { framing } = this.reader.deframer;
    const length = typeof framing === 'number' ? framing : undefined;
    return { length, contentEncoding: this.headers.get('content-encoding') };
  }

  /** @internal `raw`, for an outgoing message that will read this body to its end or discard it. */
  forward(): this {
    this.raw().reader?.forward();
    return this;
  }

  /** @internal Whether `copyTo` is the better way to send this body, which has a length, to `sink`. */
  canCopyTo(sink: Wire): boolean {
    return !this.started && sink !== this.wire && (this.reader?.deframer.remaining ?? 0) >= MIN_COPY;
  }

  /** @internal */
  async copyTo(sink: Wire): Promise<void> {
    const reader = this.begin();
    if (reader !== undefined) await this.alone(reader.copyTo(sink));
  }

  /** @internal How long a wait for more may last. During `copyTo` it is for the caller to call `timeOut`. */
  get timeout(): number {
    return this.wire.settings.bodyTimeout;
  }

  /** @internal */
  timeOut(): unknown {
    return this.reader?.timeOut();
  }

  private isRefused(): boolean {
    if (this.keepsContentCodings || this.reader === undefined) return false;
    if (!this.started) {
      const names = effective([...this.headers.contentCodings, ...this.headers.transferCodings]);
      this.refusal ??= blame(this.wire.peer, whyUndecodable(names, this.wire.settings.codings, 415));
    }
    return this.refusal !== undefined;
  }

  /** Takes in a body that is refused, so that a program that goes no further does not hold the connection. */
  private async setAside(options: WaitOptions | undefined): Promise<void> {
    const reader = this.start([]);
    if (reader !== undefined) this.decoded = only(await this.alone(this.collect(reader, options)));
  }

  private begin(): BodyReader | undefined {
    this.reader?.checkReadable();
    if (this.busy) throw codedError('ERR_BUSY', 'Another read of the body is waiting');
    if (this.isRefused()) throw this.refusal;
    return this.started ? this.reader : this.start(this.keepsContentCodings ? [] : this.headers.contentCodings);
  }

  private start(contentCodings: readonly string[]): BodyReader | undefined {
    const { reader } = this;
    if (reader === undefined) return undefined;
    this.started = true;
    const { codings, maxBodyBytes } = this.wire.settings;
    const names = effective([...contentCodings, ...this.headers.transferCodings]);
    const fault = whyUndecodable(names, codings, 415);
    if (fault !== undefined) throw reader.fail(fault);
    if (names.length > 0) this.decoded = decode(chunksOf(reader), names, codings, maxBodyBytes);
    return reader;
  }

  /** Keeps other reads out until `read` settles. That also keeps the body from being collected, and so discarded. */
  private async alone<Result>(read: Promise<Result>): Promise<Result> {
    this.busy = true;
    try {
      return await read;
    } finally {
      this.busy = false;
    }
  }

  private fill(reader: BodyReader, target: Uint8Array, options: WaitOptions | undefined): Promise<number> {
    if (this.decoded === undefined) return reader.readInto(target, options);
    return this.readDecoded(reader, this.decoded, target.length, options?.signal).then(
      (data) => data?.copy(target) ?? 0,
    );
  }

  private async readDecoded(
    reader: BodyReader,
    from: AsyncGenerator<Buffer>,
    most: number,
    signal: AbortSignal | undefined,
  ): Promise<Buffer | null> {
    reader.checkReadable();
    // What becomes of a discarded body's decoder is no reason to give up its connection.
    this.ahead ??= from.next().catch((error: unknown) => Promise.reject(reader.discarded ? error : reader.fail(error)));
    const next = await abortable(this.ahead, signal);
    if (next.done === true) return null;
    this.ahead = next.value.length > most ? Promise.resolve({ value: next.value.subarray(most) }) : undefined;
    return next.value.subarray(0, most);
  }

  private async collect(reader: BodyReader, options: WaitOptions | undefined): Promise<Buffer> {
    const { maxBodyBytes } = this.wire.settings;
    const { framing, remaining } = reader.deframer;
    const known = typeof framing === 'number' && this.decoded === undefined ? remaining : undefined;
    // Memory follows the data that has arrived, not the length that was announced.
    const most = Math.min(known ?? Infinity, maxBodyBytes + 1, constants.MAX_LENGTH);
    let buffer = Buffer.allocUnsafe(Math.min(most, FIRST_ALLOCATION));
    for (let length = 0; (known ?? length) <= maxBodyBytes;) {
      if (length === known) return buffer;
      if (length === buffer.length) buffer = Buffer.concat([buffer], Math.min(most, 4 * length));
      const count = await this.fill(reader, buffer.subarray(length), options);
      if (count === 0) return buffer.subarray(0, length);
      length += count;
    }
    const error = reader.fail(tooLarge(413, 'The body', 'maxBodyBytes', maxBodyBytes));
    this.discard();
    throw error;
  }
}
