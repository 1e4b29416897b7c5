import { constants } from 'node:buffer';

import { EMPTY } from '../bytes/ring';
import { attempt, signalOf, waitRules, type WaitOptions } from '../cancel';
import type { Reader, Step } from '../core/reader';
import * as steps from '../core/steps';
import { codedError, codeOf, limitError, rangeError } from '../errors';
import type { FifoLock } from '../locks/fifo-lock';
import { checkBytes, checkInteger, checkOptions, limit, oneOf, toBytes, type Rules } from '../validate';
import { Handle } from './handle';

export interface LimitOptions extends WaitOptions {
  /** The most bytes that the read may take, its delimiter included. Past it, `ERR_LIMIT_EXCEEDED`. */
  limit?: number | undefined;
}

export interface LineOptions extends LimitOptions {
  /** Default `'utf8'`, which is checked. */
  encoding?: 'utf8' | 'utf-8' | 'latin1' | 'binary' | 'ascii' | undefined;
}

/** A byte, a string (as UTF-8) or a sequence of bytes. */
export type Delimiter = number | string | Uint8Array;

const DELIMITED_LIMIT = 1 << 20;
const BULK_LIMIT = 256 << 20;
const DEFAULT_LINE: steps.LineFormat = { limit: DELIMITED_LIMIT, encoding: 'utf8' };

const limitRules: Rules<LimitOptions> = { ...waitRules, limit: limit(0) };
const lineRules: Rules<LineOptions> = {
  ...limitRules,
  encoding: oneOf('utf8', 'utf-8', 'latin1', 'binary', 'ascii'),
};

function limitOf(options: LimitOptions | undefined, byDefault: number): number {
  checkOptions(options, limitRules);
  return Math.min(options?.limit ?? byDefault, constants.MAX_LENGTH / 4);
}

function countOf(count: number, options: LimitOptions | undefined): number {
  checkInteger(count, 'The count', 0, Number.MAX_SAFE_INTEGER);
  const most = limitOf(options, BULK_LIMIT);
  if (count > most) throw limitError(`A read of ${count} bytes is past`, most);
  return count;
}

function searchOf(delimiter: Delimiter, options: LimitOptions | undefined): steps.Search {
  const most = limitOf(options, DELIMITED_LIMIT);
  if (typeof delimiter === 'number') {
    checkInteger(delimiter, 'The delimiter', 0, 255);
    return { delimiter, limit: most };
  }
  const bytes = toBytes(delimiter, 'The delimiter');
  if (bytes.length === 0) throw rangeError('The delimiter is empty');
  return { delimiter: bytes.length === 1 ? (bytes[0] as number) : Buffer.from(bytes), limit: most };
}

// A function that holds a closure allocates a scope on every call, so these two stand apart from the usual paths.

function readLineWith(handle: Reading<unknown>, options: LineOptions): Promise<string | null> {
  return attempt(() => {
    checkOptions(options, lineRules);
    const { limit = DELIMITED_LIMIT, encoding = 'utf8' } = options;
    const format: steps.LineFormat = { limit: Math.min(limit, constants.MAX_STRING_LENGTH), encoding };
    return handle.perform(steps.line, format, options, lineRules);
  });
}

function runAfterLoan<Argument, Result>(
  reader: Reader,
  step: Step<Argument, Result>,
  argument: Argument,
  signal: AbortSignal | undefined,
): Promise<Result> {
  reader.deadline?.check();
  return (reader.lock as FifoLock).run(() => reader.run(step, argument, signal), signal);
}

/**
 * The reading calls. A read that is cancelled, times out or fails consumes nothing. Bytes that arrived before an
 * error are delivered first. Any read can reject with the connection's error, `ERR_BUSY` (another read waits),
 * `ERR_CLOSED`, `ERR_MOVED`, `ETIMEDOUT` (the deadline) or its signal's reason.
 */
export abstract class Reading<Inner> extends Handle<Inner> implements AsyncIterable<Buffer> {
  /** How much input is buffered ahead of the program. */
  get readerCapacity(): number {
    return this.channel.reader.capacity;
  }

  /** The next bytes, which are yours to keep; null at the end. Cancelling consumes nothing. */
  read(options?: WaitOptions): Promise<Buffer | null> {
    return this.perform(steps.chunk, undefined, options, waitRules);
  }

  /**
   * Copies the next bytes into `target`, or into several in order, and returns the count; 0 at the end, or if there
   * is no room. A target as large as the ring bypasses it. Cancelling consumes nothing.
   */
  readInto(target: Uint8Array | readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    return attempt(() => {
      const given: unknown[] = Array.isArray(target) ? target : [target];
      const targets: Uint8Array[] = [];
      for (const part of given) {
        checkBytes(part, 'The target');
        if (part.length > 0) targets.push(part);
      }
      return this.perform(targets.length > 0 ? steps.into : () => 0, targets, options, waitRules);
    });
  }

  /**
   * Exactly `count` bytes, also beyond the capacity. Rejects with `ERR_UNEXPECTED_EOF` if the input ends first, and
   * `ERR_LIMIT_EXCEEDED` past `limit` (256 MiB). Failing or cancelling consumes nothing.
   */
  readExact(count: number, options?: LimitOptions): Promise<Buffer> {
    return attempt(() => this.perform(steps.exact, countOf(count, options), options, limitRules));
  }

  /** Like `readExact`, but it consumes nothing, and returns fewer bytes at the end. */
  peek(count: number, options?: LimitOptions): Promise<Buffer> {
    return attempt(() => this.perform(steps.peek, countOf(count, options), options, limitRules));
  }

  /**
   * The bytes up to and including `delimiter`; at the end the remainder, then null. Rejects with
   * `ERR_LIMIT_EXCEEDED` past `limit` (1 MiB). Failing or cancelling consumes nothing.
   */
  readUntil(delimiter: Delimiter, options?: LimitOptions): Promise<Buffer | null> {
    return attempt(() => this.perform(steps.until, searchOf(delimiter, options), options, limitRules));
  }

  /** Like `readUntil`, but it returns only the count; 0 at the end. */
  skipUntil(delimiter: Delimiter, options?: LimitOptions): Promise<number> {
    return attempt(() => this.perform(steps.skip, searchOf(delimiter, options), options, limitRules));
  }

  /**
   * A line without its LF or CRLF; null at the end. An unterminated last line counts, and a byte-order mark at the
   * very start of the input does not. Rejects with `ERR_INVALID_UTF8`, or `ERR_LIMIT_EXCEEDED` past `limit` (1 MiB).
   * Failing or cancelling consumes nothing.
   */
  readLine(options?: LineOptions): Promise<string | null> {
    if (options === undefined) return this.perform(steps.line, DEFAULT_LINE, undefined, lineRules);
    return readLineWith(this, options);
  }

  /** All that is left. Rejects with `ERR_LIMIT_EXCEEDED` past `limit` (256 MiB). Failing or cancelling consumes nothing. */
  readToEnd(options?: LimitOptions): Promise<Buffer> {
    return attempt(() => this.perform(steps.rest, limitOf(options, BULK_LIMIT), options, limitRules));
  }

  /** `readLine` in a loop. It ends quietly if the connection is closed. Leaving the loop closes nothing. */
  lines(options?: LineOptions): AsyncIterableIterator<string> {
    return this.iterate(() => this.readLine(options));
  }

  /** `read` in a loop. It ends quietly if the connection is closed. Leaving the loop closes nothing. */
  [Symbol.asyncIterator](): AsyncIterableIterator<Buffer> {
    return this.iterate(() => this.read());
  }

  /**
   * Waits for input and returns a view of the ring, with no copy; empty at the end. The view stays intact until the
   * next `consume` or read, even if the connection closes meanwhile. Cancelling consumes nothing.
   */
  fillBuf(options?: WaitOptions): Promise<Buffer> {
    return this.perform(steps.view, undefined, options, waitRules);
  }

  /**
   * Drops the first `count` buffered bytes, and ends the life of views. Throws a `RangeError` if fewer are buffered,
   * and `ERR_BUSY` while a read waits or a loan is out. It does nothing once input is closed or shut down.
   */
  consume(count: number): void {
    const { reader } = this.channel;
    if (reader.dropsInput) {
      checkInteger(count, 'The count to consume', 0, Number.MAX_SAFE_INTEGER);
      reader.endViews();
      return;
    }
    checkInteger(count, 'The count to consume', 0, this.readerAtHand().available);
    reader.endViews();
    reader.consume(count);
  }

  /** What is buffered, with no I/O: a view that lives as long as one from `fillBuf`. Throws `ERR_MOVED`. */
  readerBuffer(): Buffer {
    const { reader } = this.usable();
    return this.mustWait(reader) ? EMPTY : reader.lendView();
  }

  /** Copies `bytes` to the front of the input. Throws `ERR_BUSY` while a read waits or a loan is out, or `ERR_CLOSED`. */
  unread(bytes: string | Uint8Array): void {
    this.readerAtHand().unread(toBytes(bytes, 'The bytes to put back'));
  }

  /** After `date`, reads fail with `ETIMEDOUT` and the connection stays open. `null` removes the deadline. */
  setReadDeadline(date: Date | null): void {
    this.usable().reader.setDeadline(date);
  }

  /** @internal */
  perform<Argument, Result, Options extends WaitOptions>(
    step: Step<Argument, Result>,
    argument: Argument,
    options: Options | undefined,
    rules: Rules<Options>,
  ): Promise<Result> {
    try {
      const signal = signalOf(options, rules);
      const { reader } = this.usable();
      return this.mustWait(reader) ? runAfterLoan(reader, step, argument, signal) : reader.run(step, argument, signal);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private mustWait(reader: Reader): boolean {
    return reader.isLent && this.role === 'owner';
  }

  private readerAtHand(): Reader {
    const { reader } = this.usable();
    reader.checkIdle();
    if (this.mustWait(reader)) throw codedError('ERR_BUSY', 'The input is lent out');
    return reader;
  }

  /** @internal */
  async *iterate<Item>(next: () => Promise<Item | null>): AsyncIterableIterator<Item> {
    try {
      for (let item; (item = await next()) !== null;) yield item;
    } catch (error) {
      const { closedByOwner, abortReason } = this.channel;
      // Input that is cut short for a reason, or in a loan, must not pass for the whole.
      if (codeOf(error) !== 'ERR_CLOSED' || !closedByOwner || error === abortReason || this.role === 'loan')
        throw error;
    }
  }
}
