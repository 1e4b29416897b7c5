import type { FileHandle } from 'node:fs/promises';

import { Payload, type WriteData } from '../bytes/payload';
import { attempt, signalOf, waitRules, type WaitOptions } from '../cancel';
import { WritePromise } from '../core/write-promise';
import { codedError } from '../errors';
import type { FifoLock } from '../locks/fifo-lock';
import { checkInteger, integer, type Rules } from '../validate';
import { Handle } from './handle';
import { checkFile, sendFile } from './send-file';

export interface SendFileOptions extends WaitOptions {
  /** The first byte to send. Default 0, whatever the position of a handle. */
  offset?: number | undefined;
  /** How many bytes to send. Default: up to the size that the file has when its turn comes. */
  length?: number | undefined;
}

const fileSize = integer(0, Number.MAX_SAFE_INTEGER);
const sendFileRules: Rules<SendFileOptions> = { ...waitRules, offset: fileSize, length: fileSize };

/** @internal The promise of a write that threw. Unless it was cancelled, the next call reports it if nobody looks. */
export function refuse({ channel }: Handle<unknown>, error: unknown, options?: unknown): Promise<never> {
  const promise = new WritePromise<never>((_resolve, reject) => reject(error));
  if ((options as WaitOptions | null | undefined)?.signal?.aborted !== true) channel.writer.noteRefusal(promise, error);
  return promise;
}

/** The lock at which this handle's writing calls have to wait, if a loan is out. */
function heldLock(handle: Handle<unknown>): FifoLock | undefined {
  const { lock } = handle.usable().writer;
  return lock !== undefined && handle.role === 'owner' && !lock.isFree ? lock : undefined;
}

/** Runs `call` once the loans before it have finished. */
export function inWriteTurn<Result>(
  handle: Handle<unknown>,
  options: WaitOptions | undefined,
  call: (signal: AbortSignal | undefined) => Promise<Result>,
): Promise<Result> {
  return attempt(() => {
    const signal = signalOf(options);
    return heldLock(handle)?.run(() => call(signal), signal) ?? call(signal);
  });
}

/**
 * The writing calls. Writes leave in call order and never interleave, awaited or not. Any of these can fail with
 * the connection's error, `ERR_CLOSED` (also after `end`), `ERR_MOVED`, `ETIMEDOUT` (the deadline), its signal's
 * reason, or the error of an earlier write that nobody awaited.
 */
export abstract class Writing<Inner> extends Handle<Inner> {
  /** How much output is buffered before writes wait. */
  get writerCapacity(): number {
    return this.channel.settings.writerCapacity;
  }

  /** All bytes that were written and have not yet reached the transport. */
  get queuedBytes(): number {
    const { writer, driver } = this.channel;
    return writer.queuedBytes + (driver.inflowBytes ?? 0);
  }

  /**
   * Resolves once `data` is in the ring or the transport, and yours to reuse. It is never an unhandled rejection.
   * Past `maxQueuedBytes` the connection aborts with `ERR_WRITE_QUEUE_FULL`. Cancelling withdraws a write of which
   * nothing was sent, and aborts the connection otherwise.
   */
  write(data: WriteData, options?: WaitOptions): Promise<void> {
    const { writer } = this.channel;
    try {
      const signal = signalOf(options);
      const lock = heldLock(this);
      return lock === undefined ? writer.write(data, signal) : writer.writeAfter(lock, data, signal);
    } catch (error) {
      return refuse(this, error, options);
    }
  }

  /**
   * Writes a regular file, or a part of one, and returns the count. A handle stays open, and keeps its position. Rejects
   * like `write`, with the file's error, or with `ERR_UNEXPECTED_EOF` if the file is too short. Failing or cancelling
   * withdraws a file of which nothing was sent, and aborts the connection otherwise.
   */
  sendFile(file: string | URL | FileHandle, options?: SendFileOptions): Promise<number> {
    try {
      const signal = signalOf(options, sendFileRules);
      checkFile(file);
      const range = { file, offset: options?.offset ?? 0, length: options?.length };
      return sendFile(this.channel, range, heldLock(this), signal);
    } catch (error) {
      return refuse(this, error, options);
    }
  }

  /**
   * Buffers all of `data` and returns true, or none of it if that would mean waiting; so never more than the
   * capacity. It throws where `write` would reject.
   */
  tryWrite(data: WriteData): boolean {
    if (heldLock(this) === undefined) return this.channel.writer.tryWrite(data);
    // Bad data is refused all the same.
    new Payload(data);
    return false;
  }

  /**
   * Waits for `count` bytes of room, and returns a zeroed view of them in the ring, to fill and then `commit`. A new
   * reservation replaces the last. Rejects with a `RangeError` past the capacity, and `ERR_BUSY` while another
   * `reserve` waits. Cancelling reserves nothing.
   */
  reserve(count: number, options?: WaitOptions): Promise<Buffer> {
    return attempt(() => {
      checkInteger(count, 'The count to reserve', 0, this.writerCapacity);
      return inWriteTurn(this, options, (signal) => this.channel.writer.reserve(count, signal));
    });
  }

  /**
   * Writes the first `count` bytes of the reserved view, after any write made meanwhile, and ends the view's life.
   * Throws a `RangeError` if fewer are reserved, and `ERR_BUSY` while a loan is out.
   */
  commit(count: number): void {
    if (heldLock(this) !== undefined) throw codedError('ERR_BUSY', 'The output is lent out');
    this.channel.writer.commit(count);
  }

  /** Resolves once all that was written has reached the transport. Cancelling stops only the wait. */
  flush(options?: WaitOptions): Promise<void> {
    return inWriteTurn(this, options, (signal) => this.channel.writer.flush(true, signal));
  }

  /** Writes all of `chunks` and flushes, so that a connection is itself a `Transport`. Cancelled like `write`. */
  async writeSome(chunks: readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    const { remaining } = new Payload(chunks);
    await this.write(chunks, options);
    await inWriteTurn(this, undefined, () => this.channel.writer.flush(false));
    return remaining;
  }

  /** A copy of the ring's bytes. Throws `ERR_MOVED`. */
  writerBuffer(): Buffer {
    const { sender } = this.usable();
    const { ring } = sender.buffer;
    sender.checkAttached();
    return ring.copy(ring.length);
  }

  /**
   * After `date`, writing calls fail with `ETIMEDOUT`; a write that is partly sent by then aborts the connection.
   * `null` removes the deadline.
   */
  setWriteDeadline(date: Date | null): void {
    this.usable().writer.setDeadline(date);
  }
}
