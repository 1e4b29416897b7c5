import { Deferred, type WaitOptions } from '../cancel';
import { closedError, codedError, codeOf, ignore } from '../errors';
import type { LeasedReader } from '../handles/loans';
import { copy } from '../relay/copy';
import { Deframer } from './deframer';
import { blame, tooSlow } from './errors';
import type { Framing } from './head';
import type { Wire } from './wire';

/** The side of the connection that lent the body its read half. */
export interface BodyOwner {
  /** The program is about to read. */
  onBodyWanted?(): void;
  /** An outgoing message has taken the body, and will read it to its end or discard it. */
  onBodyForwarded?(): void;
  /** The program will read no more, although the body has not ended. */
  onBodyDiscarded?(reader: BodyReader): void;
  /** The body was read to its end, and the read half is back. */
  onBodyEnded?(): void;
  /** The read half will never be back. */
  onBodyFailed?(error: unknown): void;
}

/** One body's data, read through a loan of the read half. Nothing but the body's proper end returns the loan. */
export class BodyReader {
  readonly deframer: Deframer;
  failure: { readonly error: unknown } | undefined = undefined;
  /** Once set, only `skip` takes input: a decoder that is still at work must not read beside it. */
  discarded = false;
  /** Whether the program has asked for any data. */
  touched = false;
  private discardReason: Error | undefined = undefined;
  private busy = false;
  private idle: Deferred<undefined> | undefined = undefined;
  /** Cancels `readAhead`. */
  private ahead: AbortController | undefined = undefined;

  private constructor(
    private readonly wire: Wire,
    private readonly loan: LeasedReader,
    framing: Framing,
    private readonly owner: BodyOwner,
  ) {
    this.deframer = new Deframer(framing, wire.settings.maxHeadBytes);
  }

  static async open(wire: Wire, framing: Framing, owner: BodyOwner): Promise<BodyReader> {
    const loan = await wire.conn.lend(typeof framing === 'number' ? { length: framing } : undefined);
    return new BodyReader(wire, loan, framing, owner);
  }

  /** Whether the body has ended well. */
  get ended(): boolean {
    return this.deframer.done && this.failure === undefined;
  }

  /** Whether the body is neither being read nor broken. */
  get isFree(): boolean {
    return this.failure === undefined && !this.busy;
  }

  checkReadable(): void {
    if (this.failure !== undefined) throw this.failure.error;
    if (this.discarded) throw blame(this.wire.peer, this.discardReason ?? closedError('The body has been discarded'));
  }

  /** Like `readInto`, it must not be called while a read waits. */
  async read(options?: WaitOptions): Promise<Buffer | null> {
    let chunk: Buffer | undefined;
    const count = await this.pull((size) => (chunk = Buffer.allocUnsafe(size)), options);
    if (count === 0 || chunk === undefined) return null;
    // A peer could otherwise make a few bytes of data hold on to much framing.
    return count < chunk.length / 2 ? Buffer.from(chunk.subarray(0, count)) : chunk.subarray(0, count);
  }

  readInto(target: Uint8Array, options?: WaitOptions): Promise<number> {
    return this.pull(target, options);
  }

  /** Later reads fail with `reason`, or else with `ERR_CLOSED`. */
  discard(reason?: Error): void {
    this.discarded = true;
    this.discardReason ??= reason;
    if (!this.deframer.done && this.failure === undefined) this.owner.onBodyDiscarded?.(this);
  }

  forward(): void {
    if (!this.deframer.done && this.failure === undefined) this.owner.onBodyForwarded?.();
  }

  /** Writes the rest of a body of known length to `sink`. Between two sockets the bytes stay in the kernel. */
  async copyTo(sink: Wire): Promise<void> {
    const { deframer, loan } = this;
    this.beginRead();
    try {
      await copy(loan, sink.conn);
    } catch (error) {
      throw sink.outputFailed ? error : this.fail(this.explain(error));
    } finally {
      deframer.advance(deframer.remaining - (loan.remaining ?? 0));
      this.endRead();
      if (this.ended) this.finish();
    }
  }

  /**
   * Takes input into memory, until there are `limit` bytes or the program reads. Resolves with whether the limit was
   * what stopped it.
   */
  async readAhead(limit: number): Promise<boolean> {
    if (!this.isFree || this.ahead !== undefined) return false;
    const ahead = (this.ahead = new AbortController());
    const buffered = await this.loan.peek(limit, { limit, signal: ahead.signal }).catch(ignore);
    if (this.ahead === ahead) this.ahead = undefined;
    return buffered?.length === limit && this.deframer.remaining !== limit;
  }

  /** Drops as much of the rest as has arrived, but no more than `limit` bytes. Returns how many that was. */
  skipBuffered(limit: number): number {
    if (!this.isFree || this.deframer.done) return 0;
    this.stopReadingAhead();
    try {
      return this.drop(this.loan.readerBuffer().subarray(0, limit));
    } catch (error) {
      this.fail(error);
      return 0;
    }
  }

  /** Drops the rest, unless that takes more than `limit` bytes, framing included. Returns whether the body ended. */
  async skip(limit: number): Promise<boolean> {
    const { deframer, loan, wire } = this;
    while (this.busy) await (this.idle ??= new Deferred()).promise;
    this.stopReadingAhead();
    wire.limitReads(wire.settings.bodyTimeout);
    try {
      for (let left = limit; !deframer.done && this.failure === undefined && deframer.remaining <= left;) {
        const view = (await loan.fillBuf()).subarray(0, left);
        if (view.length === 0) break;
        left -= this.drop(view);
      }
    } catch {
      // Nobody wants this body, so all that matters is that the connection cannot go on.
    }
    wire.unlimitReads();
    return this.ended;
  }

  /** Fails the body because no more of it came in time. */
  timeOut(): unknown {
    return this.fail(tooSlow('More of the body', 'bodyTimeout', this.wire.settings.bodyTimeout));
  }

  /** Makes all reads fail, and returns the first such error. */
  fail(error: unknown): unknown {
    if (this.failure === undefined) {
      this.failure = { error: blame(this.wire.peer, error) };
      if (!this.deframer.done) this.owner.onBodyFailed?.(error);
    }
    return this.failure.error;
  }

  /** `target` may be a function that makes one, given the most data that there can be. */
  private async pull(target: Uint8Array | ((size: number) => Uint8Array), options?: WaitOptions): Promise<number> {
    const { deframer, loan, wire } = this;
    this.checkReadable();
    if (deframer.done) return 0;
    this.beginRead();
    let count: number;
    try {
      wire.limitReads(wire.settings.bodyTimeout);
      do {
        if (typeof target !== 'function' && target.length <= deframer.remaining) {
          // No framing can be within reach, so a large target may bypass the ring.
          count = await loan.readInto(target, options);
          if (count === 0) deframer.end();
          else deframer.advance(count);
        } else {
          count = this.decode(await loan.fillBuf(options), target);
        }
      } while (count === 0 && !this.ended);
    } catch (error) {
      if (options?.signal?.aborted === true && error === options.signal.reason) throw error;
      throw wire.timedOut ? this.timeOut() : this.fail(this.explain(error));
    } finally {
      wire.unlimitReads();
      this.endRead();
    }
    if (this.ended) this.finish();
    return count;
  }

  private beginRead(): void {
    this.busy = this.touched = true;
    this.stopReadingAhead();
    this.owner.onBodyWanted?.();
  }

  private endRead(): void {
    this.busy = false;
    this.idle?.resolve(undefined);
    this.idle = undefined;
  }

  private stopReadingAhead(): void {
    this.ahead?.abort();
    this.ahead = undefined;
  }

  private explain(error: unknown): unknown {
    return codeOf(error) === 'ERR_UNEXPECTED_EOF' ? this.deframer.truncation() : error;
  }

  /** Returns how many bytes of `view` belonged to the body. */
  private drop(view: Buffer): number {
    const used = this.deframer.decode(view, undefined);
    this.loan.consume(used);
    if (this.ended) this.finish();
    return used;
  }

  private decode(view: Buffer, target: Uint8Array | ((size: number) => Uint8Array)): number {
    const { deframer } = this;
    if (view.length === 0) {
      deframer.end();
      return 0;
    }
    const most = deframer.framing === 'chunked' ? view.length : Math.min(view.length, deframer.remaining);
    const into = typeof target === 'function' ? target(most) : target;
    if (into.length === 0) throw codedError('ERR_DETACHED', 'The target was detached during the read');
    try {
      this.loan.consume(deframer.decode(view, into));
    } catch (error) {
      // Data that came before a fault is delivered first.
      if (deframer.produced === 0) throw error;
      this.fail(error);
    }
    return deframer.produced;
  }

  private finish(): void {
    // With nothing left to skip, the loan is back at once. If the connection has failed, the next message finds out.
    this.loan.finish().catch(ignore);
    this.owner.onBodyEnded?.();
  }
}
