import { attempt, RESOLVED, signalOf, waitRules, type WaitOptions } from '../cancel';
import { skipRest } from '../core/steps';
import { codedError } from '../errors';
import type { FifoLock } from '../locks/fifo-lock';
import { checkOptions, integer, type Rules } from '../validate';
import type { Direction, Handle } from './handle';
import { Reading } from './reading';
import { inWriteTurn, Writing } from './writing';

export interface LendOptions extends WaitOptions {
  /** The loan's input ends after this many bytes. Without it, the loan reads until it is finished. */
  length?: number | undefined;
}

const lendRules: Rules<LendOptions> = { ...waitRules, length: integer(0, Number.MAX_SAFE_INTEGER) };

/** Makes the loan's calls `ERR_MOVED`. Returns false if they were already. */
function retire(loan: Handle<unknown>): boolean {
  if (loan.role !== 'loan') return false;
  loan.setRole('moved');
  return true;
}

/** `side` has no lock once a close has taken the loan back, and that close is left to finish. */
function poison(loan: Handle<unknown>, side: { readonly lock: FifoLock | undefined }): void {
  if (!retire(loan) || side.lock === undefined) return;
  loan.channel.apply('broken', codedError('ERR_LEASE_POISONED', 'A loan was disposed of unfinished'));
}

/** The input of a connection, on loan. Its calls are `ERR_MOVED` once it is finished, and then it closes nothing. */
export class LeasedReader<Inner = unknown> extends Reading<Inner> implements Disposable {
  /** The bytes left of `length`, or `undefined` for a loan without one. */
  get remaining(): number | undefined {
    const { loanEnd, position } = this.channel.reader;
    if (this.role !== 'loan') return 0;
    return loanEnd === undefined ? undefined : loanEnd - position;
  }

  /**
   * Skips what is left of `length`, and lets the lender read again. Rejects with `ERR_UNEXPECTED_EOF` if the input
   * ends first, or like any read. Cancelling leaves the loan unfinished.
   */
  async finish(options?: WaitOptions): Promise<void> {
    const { reader } = this.channel;
    if (this.role !== 'loan') return;
    if (this.remaining === undefined || this.remaining === 0) {
      signalOf(options);
      if (reader.waiting) reader.checkIdle();
    } else {
      await this.perform(skipRest, undefined, options, waitRules).catch((error: unknown) => {
        // Nothing is left that could be taken for the next message, and the lender has to learn of it too.
        const { input } = this.channel.state;
        if (reader.ring.length === 0 && input !== 'open' && input !== 'ending') this.giveBack();
        throw error;
      });
    }
    this.giveBack();
  }

  override shutdown(direction?: Direction, options?: WaitOptions): Promise<void> {
    return this.role === 'loan' ? super.shutdown(direction, options) : RESOLVED;
  }

  override close(options?: WaitOptions): Promise<void> {
    return this.role === 'loan' ? super.close(options) : RESOLVED;
  }

  override abort(reason?: unknown): void {
    if (this.role === 'loan') super.abort(reason);
  }

  /** Unless the loan is finished or read to its `length`, aborts the connection with `ERR_LEASE_POISONED`. */
  [Symbol.dispose](): void {
    if (this.remaining === 0) this.giveBack();
    else poison(this, this.channel.reader);
  }

  override [Symbol.asyncDispose](): Promise<void> {
    this[Symbol.dispose]();
    return RESOLVED;
  }

  private giveBack(): void {
    if (!retire(this)) return;
    this.channel.reader.limitTo(undefined);
    this.channel.reader.lock?.release();
  }
}

/** The output of a connection, on loan. Its calls are `ERR_MOVED` once it is finished, and then it closes nothing. */
export class LeasedWriter<Inner = unknown> extends Writing<Inner> implements Disposable {
  /**
   * Lets the lender, or the next loan, write. It does not wait: the loan's writes keep their place in the order.
   * Rejects with the error of a write that nobody awaited, and then the loan is unfinished.
   */
  finish(options?: WaitOptions): Promise<void> {
    return attempt(() => {
      signalOf(options);
      if (this.role === 'loan') this.channel.writer.throwUnseenFailure();
      this.giveBack();
      return RESOLVED;
    });
  }

  override shutdown(direction: Direction = 'both', options?: WaitOptions): Promise<void> {
    if (this.role !== 'loan') return RESOLVED;
    return attempt(() => {
      if (direction === 'both') this.giveBackToClose(options);
      return super.shutdown(direction, options);
    });
  }

  override close(options?: WaitOptions): Promise<void> {
    if (this.role !== 'loan') return RESOLVED;
    return attempt(() => {
      this.giveBackToClose(options);
      return super.close(options);
    });
  }

  override abort(reason?: unknown): void {
    if (this.role === 'loan') super.abort(reason);
  }

  /** Unless the loan is finished, aborts the connection with `ERR_LEASE_POISONED`. */
  [Symbol.dispose](): void {
    poison(this, this.channel.writer);
  }

  override [Symbol.asyncDispose](): Promise<void> {
    this[Symbol.dispose]();
    return RESOLVED;
  }

  private giveBack(): void {
    if (retire(this)) this.channel.writer.lock?.release();
  }

  /** A close that is refused must not let others write into the middle of the loan's message. */
  private giveBackToClose(options: WaitOptions | undefined): void {
    checkOptions(options, waitRules);
    this.giveBack();
  }
}

/** @internal */
export function lendReader<Inner>(lender: Handle<Inner>, options?: LendOptions): Promise<LeasedReader<Inner>> {
  return attempt(() => {
    const signal = signalOf(options, lendRules);
    const { reader } = lender.usable();
    const length = options?.length;
    const lock = reader.lockForLoan();
    return lock.run(() => {
      reader.checkIdle();
      lock.hold();
      reader.limitTo(length);
      return Promise.resolve(new LeasedReader(lender.channel, lender.inner, 'loan'));
    }, signal);
  });
}

/** @internal */
export function lendWriter<Inner>(lender: Handle<Inner>, options?: WaitOptions): Promise<LeasedWriter<Inner>> {
  return inWriteTurn(lender, options, () => {
    const { driver, writer } = lender.channel;
    writer.checkOpen();
    driver.stopInflow?.();
    writer.lockForLoan().hold();
    return Promise.resolve(new LeasedWriter(lender.channel, lender.inner, 'loan'));
  });
}
