import { types } from 'node:util';

import { Payload, type WriteData } from '../bytes/payload';
import { andThen, attempt, orElse, RESOLVED } from '../cancel';
import { mayHoldOutput } from '../drivers/driver';
import { codedError, orClosed } from '../errors';
import { FifoLock } from '../locks/fifo-lock';
import { Deadline } from '../time/deadline';
import type { ChannelContext } from './context';
import type { Sender } from './sender';
import { WritePromise } from './write-promise';
import { Operation } from './write-queue';

/** The writing calls of a channel: what each gives the sender, or why it is refused. */
export class Writer {
  /** Made by the first loan, and dropped when a close takes the loans back. */
  lock: FifoLock | undefined = undefined;
  /** Whether bytes were taken out of the ring unsent. */
  ringWasDropped = false;
  /** Writes that wait for a loan to finish, and their bytes. */
  private lockedOutWrites = 0;
  private lockedOutBytes = 0;
  /** A write that failed, perhaps with nobody looking. */
  private refusal: { promise: WritePromise<unknown>; reason: unknown } | undefined = undefined;
  private ending: Operation | undefined = undefined;
  /** What queued writes had left to send when the output failed. */
  private unsent: Payload[] | undefined = undefined;

  constructor(
    private readonly channel: ChannelContext,
    private readonly sender: Sender,
  ) {}

  get queuedBytes(): number {
    return this.sender.buffer.ring.length + (this.sender.queue?.bytes ?? 0) + this.lockedOutBytes;
  }

  get isLent(): boolean {
    return this.lock?.isFree === false;
  }

  /** Whether bytes of earlier writes will never reach the driver. */
  get droppedBytes(): boolean {
    return this.sender.buffer.ring.length > 0 || this.unsent !== undefined;
  }

  /** Throws unless a write may start. */
  checkOpen(): void {
    if (!this.channel.state.acceptsWrites) throw this.reasonForRefusing();
    this.checkInTime();
  }

  /** Reports, once, a failed write whose promise nobody has looked at. */
  throwUnseenFailure(): void {
    const { refusal } = this;
    this.refusal = undefined;
    if (refusal?.promise.observed === false) throw refusal.reason;
  }

  /** `promise` is that of a write which failed with `reason`. */
  noteRefusal(promise: WritePromise<unknown>, reason: unknown): void {
    // Until its stack is read, an error holds the handle that was called, which would keep a dropped connection alive.
    if (types.isNativeError(reason)) Reflect.get(reason, 'stack');
    if (this.refusal?.promise.observed !== false) this.refusal = { promise, reason };
  }

  /** The common case, with no allocation: one string or view that leaves room in the ring. */
  tryToBuffer(data: WriteData): boolean {
    const { sender } = this;
    const { buffer } = sender;
    if (!sender.idle || buffer.reservedInPlace) return false;
    if (typeof data === 'string') {
      if (!buffer.tryText(data, sender.limit)) return false;
    } else {
      if (!(data instanceof Uint8Array) || data.length === 0 || data.length >= sender.room) return false;
      buffer.ring.append(data);
    }
    sender.schedule();
    return true;
  }

  write(data: WriteData, signal?: AbortSignal): Promise<void> {
    this.checkOpen();
    return this.tryToBuffer(data) ? RESOLVED : this.writePayload(new Payload(data), signal);
  }

  /** A write that has to wait for `lock`. */
  writeAfter(lock: FifoLock, data: WriteData, signal?: AbortSignal): Promise<void> {
    this.checkOpen();
    const payload = new Payload(data);
    const size = payload.remaining;
    this.checkBacklog(size);
    payload.copyPooledChunks();
    return this.afterLoan(lock, size, () => this.writePayload(payload, signal), signal);
  }

  afterLoan<T>(lock: FifoLock, size: number, write: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const count = (writes: number): void => {
      this.lockedOutWrites += writes;
      this.lockedOutBytes += writes * size;
    };
    const enter = (): Promise<T> => {
      if (!this.channel.state.acceptsWrites) throw this.reasonForRefusing();
      return write();
    };
    count(1);
    const written = lock.run(enter, signal, () => count(-1));
    const promise: WritePromise<T> = new WritePromise((resolve, reject) => {
      written.then(resolve, (error: unknown) => {
        if (signal?.aborted !== true && !this.channel.state.halted) this.noteRefusal(promise, error);
        reject(error);
      });
    });
    return promise;
  }

  submit<Result>(operation: Operation<Result>, signal?: AbortSignal): Promise<Result> {
    this.sender.enqueue(operation, signal);
    this.armDeadline();
    return operation.outcome;
  }

  tryWrite(data: WriteData): boolean {
    const { sender } = this;
    this.checkOpen();
    if (this.tryToBuffer(data)) return true;
    const payload = new Payload(data);
    const size = payload.remaining;
    if (sender.idle && size > sender.room && size <= this.channel.settings.writerCapacity) sender.drain();
    this.checkOpen();
    if (!sender.idle || size > sender.room) return false;
    if (size === 0) return true;
    sender.buffer.append(payload.peek(size, Infinity));
    sender.onBuffered();
    return true;
  }

  reserve(count: number, signal?: AbortSignal): Promise<Buffer> {
    const { sender } = this;
    this.checkOpen();
    const isReserving = sender.queue?.toArray().some(({ isWrite, room }) => !isWrite && room < Infinity);
    if (isReserving) throw codedError('ERR_BUSY', 'Another reserve() is waiting');
    if (sender.idle && count <= sender.room) return Promise.resolve(sender.reserve(count));
    return this.submit(new Operation<Buffer>(undefined, count, () => sender.reserve(count)), signal);
  }

  commit(count: number): void {
    const { sender } = this;
    if (!this.channel.state.acceptsWrites) throw this.reasonForRefusing();
    if (count !== 0) sender.checkAttached(true);
    const copy = sender.buffer.commit(count, sender.idle, sender.waitingFor === 'outcome');
    if (copy !== undefined) void this.writePayload(new Payload(copy));
    else if (count > 0) sender.onBuffered();
  }

  lockForLoan(): FifoLock {
    return (this.lock ??= new FifoLock(this.sender.deadline));
  }

  /** Resolves once all earlier writes have reached the driver and, if `inner`, it has been flushed too. */
  flush(inner: boolean, signal?: AbortSignal): Promise<void> {
    const { error, state } = this.channel;
    if (error !== undefined || state.owner === 'nobody') throw this.reasonForRefusing();
    this.checkInTime();
    return state.halted ? RESOLVED : this.whenSent(inner, signal);
  }

  /** Like `flush`, for those who have made their own checks. */
  whenSent(inner: boolean, signal?: AbortSignal): Promise<void> {
    const { sender, channel } = this;
    const flush = inner && this.ending === undefined ? channel.driver.flush : undefined;
    if (sender.idle && sender.buffer.ring.length > 0) sender.drain();
    if (channel.error !== undefined) throw this.reasonForRefusing();
    if (sender.idle && sender.buffer.ring.length === 0 && !(flush && mayHoldOutput(channel.driver))) return RESOLVED;
    return this.submit(new Operation<undefined>(undefined, Infinity, flush?.bind(channel.driver)), signal);
  }

  /** Cancelling stops the wait, and the output still ends. */
  end(signal?: AbortSignal): Promise<void> {
    const { channel } = this;
    if (channel.state.output === 'ended') return RESOLVED;
    if (channel.error !== undefined) throw this.reasonForRefusing();
    if (!channel.state.acceptsWrites && this.ending === undefined) return channel.whenFinished(signal);
    this.checkInTime();
    if (this.ending === undefined) {
      channel.apply('endOutput');
      const end = (): Promise<void> | void => andThen(channel.driver.end(), () => channel.apply('outputEnded'));
      this.sender.enqueue((this.ending = new Operation<unknown>(undefined, Infinity, end)));
    }
    const sent = attempt(() => this.whenSent(false, signal));
    return orElse(sent, (error) => {
      // What follows the end may be a failure, or a close, and neither undoes it.
      if (channel.state.output !== 'ended') throw error;
    });
  }

  /** For a close: refuses new writes, and resolves once the earlier ones have left. */
  sendTheRest(): Promise<void> {
    const seal = (): Promise<void> => {
      this.channel.apply('lastWriteQueued');
      this.takeLoansBack(undefined);
      return this.channel.state.output === 'ended' ? RESOLVED : this.whenSent(true);
    };
    // Writes that wait behind a loan, and calls that are being let in after one, came before the close.
    return this.lock && (this.lockedOutWrites > 0 || this.lock.isAdmitting) ? this.lock.run(seal) : attempt(seal);
  }

  setDeadline(date: Date | null): void {
    const deadline = Deadline.from(date, 'write', !this.channel.driver.holdsProcess);
    // A flow makes no call that a deadline could fail.
    this.channel.driver.stopInflow?.();
    this.sender.setDeadline(deadline);
    this.lock?.setDeadline(deadline);
    this.armDeadline();
  }

  /** Nothing more will be sent. Waiting calls fail with `error`; without one, only writes do. */
  halt(error: unknown): void {
    const { queue, deadline, buffer } = this.sender;
    deadline?.disarm();
    this.takeLoansBack(error);
    for (const operation of queue?.toArray() ?? []) {
      queue?.remove(operation);
      if (error === undefined && !operation.isWrite) operation.resolve(undefined);
      else operation.reject(orClosed(error));
      if (operation.isWrite) this.unsent ??= [];
      if (operation.payload !== undefined) this.unsent?.push(operation.payload);
      if (operation.promise.observed) this.channel.reported(error);
    }
    buffer.ring.retire();
  }

  /** After `halt`: gives up every byte that the driver has not taken. */
  takeUnsent(): Buffer {
    const { ring } = this.sender.buffer;
    const queued = (this.unsent ?? []).flatMap((payload) => (payload.detached ? [] : payload.peek(Infinity, Infinity)));
    const bytes = Buffer.concat([ring.copy(ring.length), ...queued]);
    this.dropUnsent();
    return bytes;
  }

  dropUnsent(): void {
    this.ringWasDropped ||= this.sender.buffer.ring.length > 0;
    this.sender.buffer.ring.clear();
    this.unsent = this.refusal = undefined;
  }

  private takeLoansBack(error: unknown): void {
    this.lock?.refuseAll(orClosed(error));
    this.lock = undefined;
  }

  private checkInTime(): void {
    if (this.refusal !== undefined) this.throwUnseenFailure();
    this.sender.deadline?.check();
  }

  private reasonForRefusing(): unknown {
    const { error, state } = this.channel;
    return this.channel.reported(error, state.owner === 'nobody' ? undefined : 'The output has ended');
  }

  private writePayload(payload: Payload, signal?: AbortSignal): Promise<void> {
    if (!this.sender.idle) this.checkBacklog(payload.remaining);
    const merged = signal === undefined ? this.sender.queue?.merge(payload) : undefined;
    return (merged as Promise<void> | undefined) ?? this.submit(new Operation<undefined>(payload), signal);
  }

  private checkBacklog(size: number): void {
    const { queue } = this.sender;
    const { maxQueuedBytes } = this.channel.settings;
    const behindFirst = (queue?.bytes ?? 0) - (queue?.head?.payload?.remaining ?? 0);
    if (behindFirst + this.lockedOutBytes + size <= maxQueuedBytes) return;
    const error = codedError('ERR_WRITE_QUEUE_FULL', `Waiting writes passed maxQueuedBytes (${maxQueuedBytes})`);
    this.channel.apply('broken', error);
    throw error;
  }

  private armDeadline(): void {
    const { sender, channel } = this;
    if (sender.idle) return;
    sender.deadline?.arm((error) => {
      // A close has a timeout of its own, and an end cannot be taken back.
      if (channel.state.owner === 'nobody') return;
      const late = sender.queue?.toArray().filter((operation) => operation !== this.ending) ?? [];
      const writes = late.filter((operation) => operation.isWrite);
      for (const { promise } of writes) this.noteRefusal(promise, error);
      if (writes.length > 0 && this.ending !== undefined) channel.apply('broken', error);
      else sender.cancel(late, error);
    });
  }
}
