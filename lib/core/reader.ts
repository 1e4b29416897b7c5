import { DEBUG, expireStandIns, standIn } from '../bytes/debug';
import type { LineCache } from '../bytes/lines';
import { EMPTY, Ring } from '../bytes/ring';
import { onAbort } from '../cancel';
import type { DriverReader } from '../drivers/driver';
import { codedError, detachedError, ignore, orClosed } from '../errors';
import { FifoLock } from '../locks/fifo-lock';
import { Deadline } from '../time/deadline';
import { nextTurn } from '../time/timers';
import type { ChannelContext } from './context';
import { MAX_CAPACITY } from './settings';

export const WAIT: unique symbol = Symbol('wait');

export type Outcome<Result> = Result | typeof WAIT;

/** `=== WAIT` becomes a slow call once V8 has seen both strings and objects there. */
const isWait = (result: unknown): result is typeof WAIT => typeof result === 'symbol';

/**
 * One kind of read, as a function of what is buffered. It consumes only when it returns a result, which is why a
 * read that is cancelled or fails consumes nothing. It is called again each time more has arrived.
 */
export type Step<Argument, Result> = (reader: Reader, argument: Argument) => Outcome<Result>;

/** The program's code may run only if `fromEventLoop`. Otherwise the call comes from inside one on the channel. */
export type ReadCallback<Result, Argument> = (this: Argument, result: Result, fromEventLoop: boolean) => void;

/** The most that one read takes in beyond the capacity. */
const MAX_GROWTH = 1 << 20;
const MIN_READ_AHEAD = 4096;

/** The reading side of a channel: the ring, and the one read that may wait. */
export class Reader implements DriverReader {
  readonly ring: Ring;
  /** Bytes consumed so far. */
  position = 0;
  /** The position at which a loan's input ends. */
  loanEnd: number | undefined = undefined;
  /** How many buffered bytes the current search has ruled out. */
  scanned = 0;
  lineCache: LineCache | undefined = undefined;
  deadline: Deadline | undefined = undefined;
  /** Made by the first loan, and dropped when a close takes the loans back. */
  lock: FifoLock | undefined = undefined;

  /** What reads fail with once the input has failed or is closed. */
  private error: unknown = undefined;
  /** Where the current step would take input directly, and how much it has been given there. */
  private target: Uint8Array | undefined = undefined;
  private targetFilled = 0;
  /** Whether input is taken in ahead of reads even from a driver that would rather not. */
  private eager = false;

  private step: Step<never, unknown> | undefined = undefined;
  private argument: unknown = undefined;
  private resolve: ReadCallback<never, never> = ignore;
  private reject: (this: never, reason: unknown) => void = ignore;
  private signal: AbortSignal | undefined = undefined;
  private stopListening: () => void = ignore;

  constructor(private readonly channel: ChannelContext) {
    this.ring = new Ring(channel.driver.pool);
  }

  get capacity(): number {
    return this.channel.settings.readerCapacity;
  }

  get waiting(): boolean {
    return this.step !== undefined;
  }

  get isLent(): boolean {
    return this.lock?.isFree === false;
  }

  get dropsInput(): boolean {
    return this.channel.state.dropsInput;
  }

  /** The buffered bytes that a read may see. */
  get available(): number {
    const { length } = this.ring;
    return this.loanEnd === undefined ? length : Math.min(length, this.loanEnd - this.position);
  }

  /** For a step that wants more than is available: whether no more will come. Throws if an error is the reason. */
  exhausted(): boolean {
    const missing = this.loanEnd === undefined ? undefined : this.loanEnd - this.position - this.ring.length;
    if (missing !== undefined && missing <= 0) return true;
    const { input } = this.channel.state;
    if (input === 'open' || input === 'ending') return false;
    if (input === 'failed' || input === 'closed') throw this.channel.reported(this.error);
    if (missing === undefined) return true;
    throw codedError('ERR_UNEXPECTED_EOF', `The input ended ${missing} bytes before the end of the loan`);
  }

  /** Throws unless a read may start. */
  checkIdle(): void {
    if (this.channel.state.input === 'closed') throw this.channel.reported(this.error);
    if (this.step !== undefined) throw codedError('ERR_BUSY', 'Another read is waiting');
  }

  /** Aborts and throws if the ring's bytes are gone. */
  checkAttached(): void {
    if (!this.ring.detached) return;
    const error = detachedError('The read ring');
    this.channel.apply('broken', error);
    throw error;
  }

  run<Argument, Result>(step: Step<Argument, Result>, argument: Argument, signal?: AbortSignal): Promise<Result> {
    const result = this.start(step, argument, signal);
    return isWait(result) ? this.promiseResult() : Promise.resolve(result);
  }

  /** `run` with no promise. After `WAIT`, `callBack` must come next. */
  start<Argument, Result>(step: Step<Argument, Result>, argument: Argument, signal?: AbortSignal): Outcome<Result> {
    this.checkIdle();
    this.deadline?.check();
    this.endViews();
    this.scanned = 0;
    this.signal = signal;
    const result = this.advance(step, argument);
    if (!isWait(result)) return result;
    this.step = step;
    this.argument = argument;
    if (signal !== undefined || this.deadline !== undefined) this.armCancellation();
    this.channel.onBusy();
    return WAIT;
  }

  /** One of the two is called, once, on the step's argument. `onError` can come from inside any call on the channel. */
  callBack<Result, Argument>(
    onResult: ReadCallback<Result, Argument>,
    onError: (this: Argument, reason: unknown) => void,
  ): void {
    this.resolve = onResult;
    this.reject = onError;
  }

  /** Ends the read that waits, if it was started with `argument`. */
  withdraw(argument: object): void {
    if (this.argument === argument) this.cancel(undefined);
  }

  lockForLoan(): FifoLock {
    return (this.lock ??= new FifoLock(this.deadline));
  }

  /** Shows reads only the next `length` bytes, or again all. */
  limitTo(length: number | undefined): void {
    this.loanEnd = length === undefined ? undefined : this.position + length;
  }

  /** Lends a view of the available bytes, until `endViews`. */
  lendView(): Buffer {
    const { available, ring } = this;
    if (available === 0) return EMPTY;
    this.checkAttached();
    ring.setPinned(true);
    return DEBUG ? standIn(ring.view(available), this) : ring.view(available);
  }

  endViews(): void {
    this.ring.setPinned(false);
    if (DEBUG) expireStandIns(this);
  }

  consume(count: number): void {
    this.position += count;
    this.ring.consume(count);
  }

  /** Counts input that a flow has passed on as consumed. */
  passOver(count: number): void {
    this.position += count;
  }

  take(count: number, bytes?: Buffer): Buffer {
    bytes = this.ring.copy(count, bytes);
    this.consume(count);
    return bytes;
  }

  /** For a search: the first `count` available bytes need no second look. */
  ruleOut(count: number): void {
    this.scanned = count;
  }

  cacheLines(cache: LineCache | undefined): void {
    this.lineCache = cache;
  }

  /** For a step that is about to wait: has input put in `target`, past the ring. */
  bypassRing(target: Uint8Array): void {
    this.target = this.loanEnd === undefined ? target : target.subarray(0, this.loanEnd - this.position);
  }

  /** Consumes what has bypassed the ring, and returns the count. */
  takeBypassed(): number {
    const count = this.targetFilled;
    this.targetFilled = 0;
    this.position += count;
    return count;
  }

  unread(bytes: Uint8Array): void {
    this.checkAttached();
    if (bytes.length === 0 || this.dropsInput) return;
    this.lineCache = undefined;
    this.ring.prepend(bytes);
    this.position -= bytes.length;
  }

  setDeadline(date: Date | null): void {
    const deadline = Deadline.from(date, 'read', !this.channel.driver.holdsProcess);
    this.deadline?.disarm();
    this.deadline = deadline;
    this.lock?.setDeadline(deadline);
    if (this.waiting) this.armCancellation();
  }

  /** Takes in what has arrived, for the waiting read or else ahead of the next. */
  resume(fromEventLoop: boolean = false): void {
    const { step, argument, resolve } = this;
    if (step === undefined) {
      this.fillAhead();
      return;
    }
    // What the driver reports meanwhile must not resume or cancel the read under itself.
    this.step = undefined;
    let result;
    try {
      result = this.advance(step, argument as never);
    } catch (error) {
      this.cancel(error);
      return;
    }
    if (isWait(result)) {
      this.step = step;
      return;
    }
    this.stopWaiting();
    resolve.call(argument as never, result as never, fromEventLoop);
  }

  /** Takes input in until the next read, so that its end is found over any driver. */
  lookForEnd(): void {
    if (this.channel.driver.readsAhead) return;
    this.eager = true;
    if (!this.waiting) this.fillAhead();
  }

  /** The input has become `discarded` or `closed`. */
  drop(error: unknown): void {
    this.lineCache = undefined;
    this.ring.clear();
    this.error = error;
    if (this.waiting) this.resume();
    if (this.channel.state.input !== 'closed') return;
    this.lock?.refuseAll(orClosed(error));
    this.lock = undefined;
  }

  ringToFill(): Ring | undefined {
    const { ring } = this;
    return this.step !== undefined && this.target === undefined && ring.length === 0 && !ring.pinned ? ring : undefined;
  }

  onReadable(): void {
    this.resume(true);
  }

  onReceived(bytes: Uint8Array): void {
    if (bytes.length === 0) this.channel.apply('inputEnded');
    else if (this.dropsInput) return;
    else if (this.waiting && this.target?.buffer === bytes.buffer) this.targetFilled = bytes.length;
    else if (this.ring.detached) this.channel.apply('broken', detachedError('The read ring'));
    else this.ring.append(bytes);
  }

  onReceiveFailed(error: unknown): void {
    if (!this.dropsInput) this.error ??= error;
    this.channel.apply('inputFailed', error);
  }

  /** Apart from `run`, which would otherwise allocate a scope for the closure on every call. */
  private promiseResult<Result>(): Promise<Result> {
    return new Promise((resolve, reject) => this.callBack(resolve, reject));
  }

  private advance<Argument, Result>(step: Step<Argument, Result>, argument: Argument): Outcome<Result> {
    this.checkAttached();
    for (;;) {
      this.target = undefined;
      // A step may run the program's code, and a change of state that this causes may take input in.
      const { state } = this.channel;
      const result = step(this, argument);
      if (!isWait(result)) return result;
      const { length } = this.ring;
      const { capacity } = this;
      const room = length < capacity ? capacity - length : Math.max(capacity, Math.min(length, MAX_GROWTH), 1);
      if (!this.fill(room) && state === this.channel.state) return WAIT;
    }
  }

  /** Up to how many buffered bytes input is taken in with no read waiting. */
  private get readAhead(): number {
    const { state, driver } = this.channel;
    if (state.readAhead === 'all') return MAX_CAPACITY;
    const wanted =
      state.readAhead === 'to capacity' || (state.readAhead !== 'none' && (driver.readsAhead || this.eager));
    return wanted ? this.capacity : 0;
  }

  private fillAhead(): void {
    const room = Math.min(this.readAhead - this.ring.length, Math.max(this.capacity, MIN_READ_AHEAD));
    if (room > 0 && !this.ring.detached) this.fill(room);
    else this.channel.driver.pauseInput();
  }

  /** Takes in up to `room` bytes. Returns false if the outcome has to be waited for. */
  private fill(room: number): boolean {
    const { target, channel } = this;
    let count;
    try {
      if (target === undefined) count = channel.driver.receive(this.ring, room);
      else count = channel.driver.receiveInto(target, room, this.signal !== undefined || this.deadline !== undefined);
    } catch (error) {
      this.onReceiveFailed(error);
      return true;
    }
    if (count === 0) channel.apply('inputEnded');
    else if (count > 0 && target !== undefined) this.targetFilled = count;
    return count >= 0;
  }

  private armCancellation(): void {
    const cancel = (reason: unknown): void => this.cancel(reason);
    this.stopListening();
    this.stopListening = onAbort(this.signal, cancel);
    this.deadline?.arm(cancel);
  }

  /** Fails the read that waits. */
  cancel(reason: unknown): void {
    const reject = this.reject.bind(this.argument as never);
    this.stopWaiting();
    const settling = this.readAhead > 0 || this.dropsInput ? undefined : this.channel.driver.cancelReceive();
    // The turn lets a pending read settle first, so that the caller finds none under way.
    if (settling === undefined) reject(reason);
    else void nextTurn().then(() => reject(reason));
  }

  private stopWaiting(): void {
    this.stopListening();
    this.deadline?.disarm();
    this.step = this.argument = this.target = this.signal = undefined;
    this.resolve = this.reject = this.stopListening = ignore;
  }
}
