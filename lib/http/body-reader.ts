import type { WaitOptions } from '../cancel';
import { closedError, codedError, codeOf, ignore } from '../errors';
import type { LeasedReader } from '../handles/loans';
import { Deframer } from './deframer';
import { blame, tooSlow } from './errors';
import type { Framing } from './head';
import type { Wire } from './wire';

/** The side of the connection that lent the body its read half. */
export interface BodyOwner {
  /** The program is about to read. */
  onBodyWanted?(): void;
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
  failure: { readonly error: unknown } | undefined;
  /** Once set, only `skip` takes input: a decoder that is still at work must not read beside it. */
  discarded = false;
  private busy = false;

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

  /** Whether `skip` stands a chance. */
  canSkip(limit: number): boolean {
    return this.failure === undefined && !this.busy && this.deframer.remaining <= limit;
  }

  checkReadable(): void {
    if (this.failure !== undefined) throw this.failure.error;
    if (this.discarded) throw closedError('The body has been discarded');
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

  discard(): void {
    this.discarded = true;
    if (!this.deframer.done && this.failure === undefined) this.owner.onBodyDiscarded?.(this);
  }

  /** Drops the rest, unless that takes more than `limit` bytes, framing included. Returns whether the body ended. */
  async skip(limit: number, wait: boolean): Promise<boolean> {
    const { deframer, loan, wire } = this;
    if (!this.canSkip(limit)) return false;
    if (deframer.done) return true;
    try {
      wire.limitReads(wire.settings.bodyTimeout);
      for (let left = limit; !this.ended;) {
        const view = (wait ? await loan.fillBuf() : loan.readerBuffer()).subarray(0, left);
        if (view.length === 0) return false;
        const used = deframer.decode(view, undefined);
        loan.consume(used);
        left -= used;
        if (deframer.remaining > left) return false;
      }
    } catch {
      // Nobody wants this body, so all that matters is that the connection cannot go on.
      return false;
    } finally {
      wire.unlimitReads();
    }
    await this.finish();
    return true;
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
    this.busy = true;
    let count: number;
    try {
      this.owner.onBodyWanted?.();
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
      if (wire.timedOut) throw this.fail(tooSlow('More of the body', 'bodyTimeout', wire.settings.bodyTimeout));
      throw this.fail(codeOf(error) === 'ERR_UNEXPECTED_EOF' ? deframer.truncation() : error);
    } finally {
      this.busy = false;
      wire.unlimitReads();
    }
    if (this.ended) await this.finish();
    return count;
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

  private async finish(): Promise<void> {
    // The body is whole. If the connection has failed since, the next message finds out.
    await this.loan.finish().catch(ignore);
    this.owner.onBodyEnded?.();
  }
}
