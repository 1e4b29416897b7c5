import { DEBUG, expire, standIn } from '../bytes/debug';
import type { LineCache } from '../bytes/line-cache';
import { MIN_BLOCK } from '../bytes/pool';
import { EMPTY, Ring } from '../bytes/ring';
import { onAbort } from '../cancel';
import { WOULD_BLOCK, type Batch, type Port, type PortReader } from '../drivers/driver';
import { closedError, codedError, detachedError, ignore } from '../errors';
import type { FifoLock } from '../locks/fifo-lock';
import { Deadline } from '../time/deadline';
import { nextTurn } from '../time/timers';
import type { Transport } from '../transport/transport';
import type { Channel } from './channel';
import { Intake, type IntakeOwner } from './intake';
import { MAX_CAPACITY } from './settings';

export const WAIT: unique symbol = Symbol('wait');

/**
 * One kind of read, as a function of what is buffered. It consumes only when it returns a result, which is why a
 * read that is cancelled or fails consumes nothing. It is called again each time more has arrived.
 */
export type Step<Argument, Result> = (reader: Reader, argument: Argument) => Result | typeof WAIT;

/** The most that one read takes in beyond the capacity. */
const MAX_GROWTH = 1 << 20;
const SMALL_READ = 4096;

/** The reading side of a channel: the ring, the one read that may wait, and how the input ended. */
export class Reader implements IntakeOwner, PortReader {
  readonly ring = new Ring();
  /** Bytes consumed so far. */
  position = 0;
  /** The position at which a loan's input ends. */
  windowEnd: number | undefined;
  /** How many buffered bytes the current search has ruled out. */
  scanned = 0;
  /** Where the current step would take input directly, and how much it has been given there. */
  target: Uint8Array | undefined;
  targetFilled = 0;
  /** Up to how many buffered bytes input is taken in with no read waiting. */
  readAhead: number;
  /** Whether the transport has reported the end. */
  ended = false;
  /** `discarding`: reads find the end. `closed`: reads fail. Either way, input is dropped. */
  state: 'open' | 'discarding' | 'closed' = 'open';
  /** Set by the first loan. */
  lock: FifoLock | undefined;
  deadline: Deadline | undefined;
  intake: Intake | undefined;
  lineCache: LineCache | undefined;
  /** What a read that wants more than is buffered fails with. */
  error: unknown;

  /** The room to offer the port next. Small blocks keep many connections within the processor's caches. */
  private expected = MIN_BLOCK;
  private standIns: Buffer[] | undefined;

  private step: Step<never, unknown> | undefined;
  private argument: unknown;
  private resolve: (result: never) => void = ignore;
  private reject: (reason: unknown) => void = ignore;
  private signal: AbortSignal | undefined;
  private stopListening: () => void = ignore;

  constructor(readonly channel: Channel) {
    this.readAhead = channel.port === undefined ? 0 : this.capacity;
  }

  get capacity(): number {
    return this.channel.settings.readerCapacity;
  }

  get waiting(): boolean {
    return this.step !== undefined;
  }

  /** The buffered bytes that a read may see. */
  get available(): number {
    const { length } = this.ring;
    return this.windowEnd === undefined ? length : Math.min(length, this.windowEnd - this.position);
  }

  /** For a step that wants more than is available: whether no more will come. Throws if an error is the reason. */
  exhausted(): boolean {
    const missing = this.windowEnd === undefined ? undefined : this.windowEnd - this.position - this.ring.length;
    if (missing !== undefined && missing <= 0) return true;
    if (this.error !== undefined) throw this.reportError();
    if (!this.ended && this.state === 'open') return false;
    if (missing === undefined) return true;
    throw codedError('ERR_UNEXPECTED_EOF', `The input ended ${missing} bytes before the end of the loan`);
  }

  /** Throws unless a read may start. */
  checkIdle(): void {
    if (this.state === 'closed') throw this.reportError();
    if (this.step !== undefined) throw codedError('ERR_BUSY', 'Another read is waiting');
  }

  run<Argument, Result>(step: Step<Argument, Result>, argument: Argument, signal?: AbortSignal): Promise<Result> {
    this.checkIdle();
    this.deadline?.check();
    this.endViews();
    this.scanned = 0;
    this.signal = signal;
    const result = this.advance(step, argument);
    if (result !== WAIT) return Promise.resolve(result);
    this.step = step;
    this.argument = argument;
    if (signal !== undefined || this.deadline !== undefined) this.armCancellation();
    this.channel.watchdog?.refresh();
    return new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  runAfterLoan<Argument, Result>(
    step: Step<Argument, Result>,
    argument: Argument,
    signal?: AbortSignal,
  ): Promise<Result> {
    this.deadline?.check();
    return (this.lock as FifoLock).run(() => this.run(step, argument, signal), signal);
  }

  /** Lends a view of the available bytes, until `endViews`. */
  lendView(): Buffer {
    const { available, ring } = this;
    if (available === 0) return EMPTY;
    this.checkAttached();
    ring.pinned = true;
    if (!DEBUG) return ring.view(available);
    const view = standIn(ring.view(available));
    (this.standIns ??= []).push(view);
    return view;
  }

  endViews(): void {
    this.ring.pinned = false;
    if (DEBUG) this.standIns?.splice(0).forEach(expire);
  }

  consume(count: number): void {
    this.position += count;
    this.ring.consume(count);
  }

  take(count: number): Buffer {
    const bytes = this.ring.copy(count);
    this.consume(count);
    return bytes;
  }

  /** Consumes and returns everything that is buffered. */
  takeAll(): Buffer {
    this.checkAttached();
    return this.take(this.ring.length);
  }

  unread(bytes: Uint8Array): void {
    this.checkAttached();
    if (bytes.length > 0 && this.state === 'open') {
      this.lineCache = undefined;
      this.ring.prepend(bytes);
      this.position -= bytes.length;
    }
  }

  setDeadline(date: Date | null): void {
    const deadline = Deadline.from(date, 'read', this.channel.port === undefined);
    this.deadline?.disarm();
    this.deadline = deadline;
    this.lock?.setDeadline(deadline);
    if (this.waiting) this.armCancellation();
  }

  /** Takes in what has arrived, for the waiting read or else ahead of the next. */
  resume(): void {
    if (this.step === undefined) {
      this.fillAhead();
      return;
    }
    const { resolve } = this;
    try {
      const result = this.advance(this.step, this.argument as never);
      if (result === WAIT) return;
      this.stopWaiting();
      resolve(result as never);
    } catch (error) {
      this.cancel(error);
    }
  }

  /** The transport has failed. What is buffered can still be read, and so can what a port has kept. */
  fail(error: unknown): void {
    if (!this.ended && this.state === 'open' && this.channel.port === undefined) this.error ??= error;
    this.intake?.cancel();
    if (this.waiting) this.resume();
  }

  /** Drops buffered and future input. Reads find the end, or fail if `state` is `closed`. */
  stop(state: 'discarding' | 'closed', error?: unknown): void {
    if (this.state === 'closed') return;
    this.state = state;
    this.lineCache = undefined;
    this.ring.clear();
    if (state === 'discarding') {
      this.error = undefined;
      this.resume();
      return;
    }
    this.error = error;
    if (this.waiting) this.cancel(this.reportError());
    if (this.lock !== undefined) this.lock.refuseAll(error ?? closedError());
    this.lock = undefined;
  }

  onReadable(): void {
    this.resume();
  }

  /** Only small messages are batched: a large one is best handled while it is still in the cache. */
  offerRoom(batch: Batch): void {
    const { ring } = this;
    if (
      this.expected > SMALL_READ ||
      this.step === undefined ||
      this.target !== undefined ||
      ring.length > 0 ||
      ring.pinned
    )
      return;
    const offered = this.makeRoom(this.capacity);
    batch.add(ring.block, ring.end, offered);
  }

  onReceived(count: number): void {
    const { ring } = this;
    if (count <= 0) {
      ring.releaseIfEmpty();
      return;
    }
    ring.end += count;
    this.expected =
      ring.end === ring.block.length || count > SMALL_READ ? MAX_CAPACITY : Math.max(2 * count, MIN_BLOCK);
  }

  onInput(bytes: Uint8Array, direct: boolean): void {
    if (bytes.length === 0) {
      this.onEnd();
    } else if (this.state === 'open') {
      this.channel.moved += bytes.length;
      if (direct && this.waiting && this.target?.buffer === bytes.buffer) this.targetFilled = bytes.length;
      else if (this.ring.detached) this.channel.abortWithLoss(detachedError('The read ring'));
      else this.ring.append(bytes);
    }
    this.resume();
  }

  onInputError(error: unknown): void {
    if (this.state === 'open') this.error ??= error;
    else this.ended = true;
    this.channel.onInputError(error);
    this.resume();
  }

  onIntakeIdle(): void {
    this.resume();
  }

  private advance<Argument, Result>(step: Step<Argument, Result>, argument: Argument): Result | typeof WAIT {
    this.checkAttached();
    for (;;) {
      this.target = undefined;
      const result = step(this, argument);
      if (result !== WAIT) return result;
      const { length } = this.ring;
      const { capacity } = this;
      if (!this.fill(length < capacity ? capacity - length : Math.max(capacity, Math.min(length, MAX_GROWTH)))) {
        return WAIT;
      }
    }
  }

  private reportError(): unknown {
    if (this.error !== undefined) this.channel.failureSeen = true;
    return this.error ?? closedError();
  }

  private checkAttached(): void {
    if (!this.ring.detached) return;
    const error = detachedError('The read ring');
    this.channel.abortWithLoss(error);
    throw error;
  }

  private fillAhead(): void {
    const room = Math.min(this.readAhead - this.ring.length, Math.max(this.capacity, SMALL_READ));
    const open = !this.ended && this.error === undefined && !this.channel.released && !this.channel.closingTransport;
    if (open && room > 0 && !this.ring.detached) this.fill(room);
    else this.channel.port?.pauseInput();
  }

  /** Takes in up to `room` bytes. Returns false if the outcome has to be waited for. */
  private fill(room: number): boolean {
    const { port } = this.channel;
    if (port === undefined) {
      this.intake ??= new Intake(this.channel.transport as Transport, this);
      // A transport may go on writing after a cancellation, so only a read that cannot be cancelled lends its target.
      const direct = this.waitsForGood() ? this.target : undefined;
      if (this.intake.pending === undefined) this.intake.start(room, direct);
      return false;
    }
    try {
      const count = this.target === undefined ? this.fillRing(port, room) : this.fillTarget(port, this.target);
      if (count === 0) this.onEnd();
      return count !== WOULD_BLOCK;
    } catch (error) {
      this.ring.releaseIfEmpty();
      this.error = error;
      this.channel.onInputError(error);
      return true;
    }
  }

  private waitsForGood(): boolean {
    return this.signal === undefined && this.deadline === undefined;
  }

  private fillTarget(port: Port, target: Uint8Array): number {
    const count = port.receive(target, 0, Math.min(target.length, 1 << 30));
    if (count > 0) this.targetFilled = count;
    return count;
  }

  private fillRing(port: Port, room: number): number {
    const { ring } = this;
    if (!port.mayHaveInput()) return WOULD_BLOCK;
    const offered = this.makeRoom(room);
    const count = port.receive(ring.block, ring.end, offered);
    this.onReceived(count);
    return count;
  }

  /** Returns how many bytes, up to `room`, the ring's block can now take. */
  private makeRoom(room: number): number {
    const { ring } = this;
    ring.makeRoom(Math.min(room, this.expected));
    return Math.min(room, ring.block.length - ring.end);
  }

  private onEnd(): void {
    this.ended = true;
    this.channel.onPeerEnded();
  }

  private armCancellation(): void {
    const cancel = (reason: unknown): void => {
      this.cancel(reason);
    };
    this.stopListening();
    this.stopListening = onAbort(this.signal, cancel);
    this.deadline?.arm(cancel);
  }

  private cancel(reason: unknown): void {
    const { reject } = this;
    this.stopWaiting();
    if (this.intake?.pending === undefined || this.readAhead > 0 || this.state !== 'open') {
      reject(reason);
      return;
    }
    // The turn lets the transport settle first, so that the caller finds no read under way.
    this.intake.cancel();
    void nextTurn().then(() => reject(reason));
  }

  private stopWaiting(): void {
    this.stopListening();
    this.deadline?.disarm();
    this.step = this.argument = this.target = this.signal = undefined;
    this.resolve = this.reject = this.stopListening = ignore;
  }
}
