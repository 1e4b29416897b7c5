import { types } from 'node:util';

import { DEBUG, expire } from '../bytes/debug';
import { Payload, type WriteData } from '../bytes/payload';
import { attempt, RESOLVED } from '../cancel';
import { closedError, codedError, rangeError } from '../errors';
import type { FifoLock } from '../locks/fifo-lock';
import { Deadline } from '../time/deadline';
import type { Transport } from '../transport/transport';
import { checkInteger } from '../validate';
import { Sender } from './sender';
import { WritePromise } from './write-promise';
import { Operation } from './write-queue';

/** The writing side of a channel: what each call adds to the ring or the queue, and how the output stopped. */
export class Writer extends Sender {
  /** Set by the first loan. */
  lock: FifoLock | undefined;
  /** Whether new writes are refused. Those already made still leave. */
  sealed = false;
  /** Bytes of writes that wait for a loan to finish. */
  private lockedOutBytes = 0;
  private error: unknown;
  /** A write that failed, perhaps with nobody looking. */
  private refusal: { promise: WritePromise<unknown>; reason: unknown } | undefined;
  private reservation: Buffer | undefined;
  private reserving: Operation | undefined;
  private ending: Operation | undefined;
  /** What queued writes had left to send when the output failed. */
  private unsent: Payload[] | undefined;

  get queuedBytes(): number {
    return this.ring.length + (this.queue?.bytes ?? 0) + this.lockedOutBytes;
  }

  get hasLockedOutWrites(): boolean {
    return this.lockedOutBytes > 0;
  }

  /** Throws unless a write may start. */
  checkOpen(): void {
    if (this.sealed) throw this.reasonForRefusing();
    if (this.refusal !== undefined) this.throwUnseenFailure();
    this.deadline?.check();
  }

  /** Reports, once, a failed write whose promise nobody has looked at. */
  throwUnseenFailure(): void {
    const { refusal } = this;
    this.refusal = undefined;
    if (refusal?.promise.observed === false) throw refusal.reason;
  }

  /** The promise for a write that failed with `reason`. */
  refuse(reason: unknown): Promise<never> {
    const promise = WritePromise.rejected(reason);
    this.noteRefusal(promise, reason);
    return promise;
  }

  write(data: WriteData, signal?: AbortSignal): Promise<void> {
    this.checkOpen();
    if (this.idle && this.tryToBuffer(data)) return RESOLVED;
    return this.writePayload(new Payload(data), signal);
  }

  /** A write that has to wait at `lock`. */
  writeAfter(lock: FifoLock, data: WriteData, signal?: AbortSignal): Promise<void> {
    this.checkOpen();
    const payload = new Payload(data);
    const size = payload.remaining;
    this.checkBacklog(size);
    payload.copyPooledChunks();
    this.lockedOutBytes += size;
    const enter = (): Promise<void> => (this.sealed ? this.write('') : this.writePayload(payload, signal));
    const written = lock.run(enter, signal, () => (this.lockedOutBytes -= size));
    const promise: WritePromise<void> = WritePromise.create((resolve, reject) => {
      written.then(resolve, (error: unknown) => {
        if (signal?.aborted !== true && !this.halted) this.noteRefusal(promise, error);
        reject(error);
      });
    });
    return promise;
  }

  tryWrite(data: WriteData): boolean {
    this.checkOpen();
    if (this.idle && this.tryToBuffer(data)) return true;
    const payload = new Payload(data);
    if (this.idle && payload.remaining > this.room && payload.remaining <= this.capacity) this.drain();
    this.checkOpen();
    if (!this.idle || payload.remaining > this.room) return false;
    if (payload.remaining === 0) return true;
    if (this.reserved) this.displaceReservation();
    for (const chunk of payload.peek(payload.remaining, Infinity) ?? []) this.ring.append(chunk);
    this.onBuffered();
    return true;
  }

  reserve(count: number, signal?: AbortSignal): Promise<Buffer> {
    this.checkOpen();
    if (this.reserving !== undefined && this.queue?.includes(this.reserving) === true) {
      throw codedError('ERR_BUSY', 'Another reserve() is waiting');
    }
    if (this.idle && count <= this.room) return Promise.resolve(this.lendRoom(count));
    const operation = new Operation<Buffer>(undefined, count, () => this.lendRoom(count));
    this.reserving = operation as Operation;
    return this.wait(operation, signal);
  }

  commit(count: number): void {
    const view = this.reservation;
    if (this.sealed) throw this.reasonForRefusing();
    if (view === undefined) throw rangeError('commit() needs a view from reserve(), and takes each only once');
    if (this.reserved && this.ring.block.length === 0 && count > 0) this.onDetached('The reserved view');
    checkInteger(count, 'The count to commit', 0, view.length);
    const inPlace = this.reserved && this.idle;
    const copy = inPlace ? undefined : Buffer.from(view.subarray(0, count));
    if (inPlace) this.ring.end += count;
    if (this.reserved) this.ring.pinned = this.waitingFor === 'transport';
    this.reserved = false;
    this.reservation = undefined;
    if (DEBUG) expire(view);
    this.ring.releaseIfEmpty();
    if (copy !== undefined) void this.writePayload(new Payload(copy));
    else if (count > 0) this.onBuffered();
  }

  /** Resolves once all earlier writes have reached the transport and, if `inner`, it has been flushed too. */
  flush(inner: boolean, signal?: AbortSignal): Promise<void> {
    if (this.error !== undefined || this.channel.closedByOwner) throw this.reasonForRefusing();
    this.throwUnseenFailure();
    this.deadline?.check();
    return this.halted ? RESOLVED : this.whenSent(inner && this.ending === undefined, signal);
  }

  /** Like `flush`, for those who have made their own checks. */
  whenSent(inner: boolean, signal?: AbortSignal): Promise<void> {
    const transport = this.channel.transport as Transport;
    const flushes = inner && transport.flush !== undefined;
    if (this.idle && this.ring.length > 0) this.drain();
    if (this.error !== undefined) throw this.reasonForRefusing();
    if (this.idle && this.ring.length === 0 && !flushes) return RESOLVED;
    const action = (): Promise<void> | undefined => (flushes ? Promise.resolve(transport.flush?.()) : undefined);
    return this.wait(new Operation<undefined>(undefined, Infinity, action), signal);
  }

  /** Cancelling stops the wait, and the output still ends. */
  end(signal?: AbortSignal): Promise<void> {
    if (this.channel.outputEnded) return RESOLVED;
    if (this.error !== undefined) throw this.reasonForRefusing();
    if (this.sealed && this.ending === undefined) return this.channel.whenFinished(signal);
    this.throwUnseenFailure();
    this.deadline?.check();
    if (this.ending === undefined) {
      this.sealed = true;
      this.ending = new Operation<unknown>(undefined, Infinity, () => this.endTransport());
      void this.enqueue(this.ending);
    }
    return attempt(() => this.whenSent(false, signal)).then(
      () => {
        // What follows the end may be a failure, or a close, and neither undoes it.
      },
      (error: unknown) => {
        if (!this.channel.outputEnded) throw error;
      },
    );
  }

  setDeadline(date: Date | null): void {
    const deadline = Deadline.from(date, 'write', this.channel.port === undefined);
    this.deadline?.disarm();
    this.deadline = deadline;
    this.lock?.setDeadline(deadline);
    if (!this.idle) this.armDeadline();
  }

  /** Stops for good. Waiting and later calls fail with `error`, or without one with `ERR_CLOSED`. */
  halt(error?: unknown): void {
    if (this.halted) return;
    this.halted = this.sealed = true;
    this.error = error;
    this.deadline?.disarm();
    if (this.lock !== undefined) this.lock.refuseAll(error ?? closedError());
    this.lock = undefined;
    for (const operation of this.queue?.toArray() ?? []) {
      this.queue?.remove(operation);
      if (error === undefined && operation.payload === undefined) operation.resolve(undefined);
      else operation.reject(error ?? closedError());
      if (operation.payload !== undefined) (this.unsent ??= []).push(operation.payload);
      if (operation.promise.observed) this.channel.failureSeen = true;
    }
    this.ring.retire();
  }

  /** Whether bytes of earlier writes will never reach the transport. */
  get droppedBytes(): boolean {
    return this.ring.length > 0 || this.unsent !== undefined;
  }

  /** After `halt`: gives up every byte that the transport has not taken. */
  takeUnsent(): Buffer {
    const queued = (this.unsent ?? []).flatMap((payload) => payload.peek(Infinity, Infinity) ?? []);
    const bytes = Buffer.concat([this.ring.copy(this.ring.length), ...queued]);
    this.dropUnsent();
    return bytes;
  }

  dropUnsent(): void {
    this.ring.clear();
    this.unsent = this.refusal = undefined;
  }

  private reasonForRefusing(): unknown {
    if (this.error !== undefined) this.channel.failureSeen = true;
    return this.error ?? closedError(this.channel.closedByOwner ? undefined : 'The output has ended');
  }

  private noteRefusal(promise: WritePromise<unknown>, reason: unknown): void {
    // Until its stack is read, an error holds the handle that was called, which would keep a dropped connection alive.
    if (types.isNativeError(reason)) Reflect.get(reason, 'stack');
    if (this.refusal?.promise.observed !== false) this.refusal = { promise, reason };
  }

  /** The common case, with no allocation: one string or view that leaves room in the ring. */
  private tryToBuffer(data: WriteData): boolean {
    if (this.reserved) return false;
    if (typeof data === 'string') return this.tryToBufferText(data);
    if (!(data instanceof Uint8Array) || data.length === 0 || data.length >= this.room) return false;
    this.ring.append(data);
    this.onBuffered();
    return true;
  }

  private writePayload(payload: Payload, signal?: AbortSignal): Promise<void> {
    if (!this.idle) this.checkBacklog(payload.remaining);
    const merged = signal === undefined ? this.queue?.merge(payload) : undefined;
    return (merged as Promise<void> | undefined) ?? this.wait(new Operation<undefined>(payload), signal);
  }

  private checkBacklog(size: number): void {
    const { maxQueuedBytes } = this.channel.settings;
    const behindFirst = (this.queue?.bytes ?? 0) - (this.queue?.head?.payload?.remaining ?? 0);
    if (behindFirst + this.lockedOutBytes + size <= maxQueuedBytes) return;
    const error = codedError('ERR_WRITE_QUEUE_FULL', `Waiting writes passed maxQueuedBytes (${maxQueuedBytes})`);
    this.channel.abortWithLoss(error);
    throw error;
  }

  private wait<Result>(operation: Operation<Result>, signal?: AbortSignal): Promise<Result> {
    const promise = this.enqueue(operation, signal);
    if (this.deadline !== undefined && !this.idle) this.armDeadline();
    return promise;
  }

  private armDeadline(): void {
    this.deadline?.arm((error) => {
      // A close has a timeout of its own, and an end cannot be taken back.
      if (this.channel.closedByOwner) return;
      const late = this.queue?.toArray().filter((operation) => operation !== this.ending) ?? [];
      const writes = late.filter((operation) => operation.payload !== undefined);
      for (const { promise } of writes) this.noteRefusal(promise, error);
      if (writes.length > 0 && this.ending !== undefined) this.channel.abortWithLoss(error);
      else this.cancel(late, error);
    });
  }

  private lendRoom(count: number): Buffer {
    const { ring } = this;
    this.checkAttached();
    if (this.reserved) this.displaceReservation();
    // Displacing a reservation would cost the ring a caller's own memory.
    if (DEBUG || ring.isFixed || count === 0) return (this.reservation = Buffer.alloc(count));
    ring.makeRoom(count);
    ring.pinned = this.reserved = true;
    // The block may hold another connection's bytes.
    return (this.reservation = ring.block.subarray(ring.end, ring.end + count).fill(0));
  }

  private async endTransport(): Promise<void> {
    const transport = this.channel.transport as Transport;
    if (transport.flush !== undefined) await transport.flush();
    await transport.end();
    this.channel.onOutputEnded();
  }
}
