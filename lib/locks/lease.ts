import { abortable, attempt, onAbort, signalOf, waitRules, type WaitOptions } from '../cancel';
import { closedError, codedError, ignore } from '../errors';
import { checkOptions, ofType } from '../validate';
import { FifoLock } from './fifo-lock';
import { Guard, type Slot } from './guard';

function callIfPresent(value: unknown, method: string | symbol, ...args: unknown[]): unknown {
  const call = (value as Record<string | symbol, unknown> | null | undefined)?.[method];
  return typeof call === 'function' ? Reflect.apply(call, value, args) : undefined;
}

async function closeValue(value: unknown): Promise<void> {
  await callIfPresent(value, 'close');
}

async function disposeOf(value: unknown): Promise<void> {
  await callIfPresent(value, Symbol.asyncDispose in Object(value) ? Symbol.asyncDispose : 'close');
}

/** What a lease and its guards share. It remembers a value that is taken, so that it can still be closed. */
class LeaseSlot<T> implements Slot<T> {
  readonly lock = new FifoLock();
  taken = false;
  /** Why the lease can no longer be acquired. The first reason stays. */
  refusal: Error | undefined = undefined;
  closing: Promise<void> | undefined = undefined;
  private poisoned: { reason: unknown } | undefined = undefined;

  constructor(private current: T) {}

  get value(): T {
    return this.current;
  }

  /** Nobody will acquire a value that arrives after the end, so it meets the fate of the one before it. */
  set value(value: T) {
    if (value === this.current) return;
    this.current = value;
    if (this.poisoned !== undefined) callIfPresent(value, 'abort', this.poisoned.reason);
    else if (this.closing !== undefined) closeValue(value).catch(ignore);
  }

  close(how: (value: T) => Promise<void>): Promise<void> {
    this.refuse(closedError('The lease is closed'));
    return (this.closing ??= how(this.current));
  }

  poison(reason: unknown): void {
    if (this.poisoned !== undefined) return;
    const error = codedError('ERR_LEASE_POISONED', 'The lease is poisoned: its value may be half used', {
      cause: reason,
    });
    this.poisoned = { reason: reason ?? error };
    this.refuse(error);
    callIfPresent(this.current, 'abort', this.poisoned.reason);
  }

  /** A holder that fails because the lease was closed under it must not turn that close into a reset. */
  onHolderFailed(reason: unknown): void {
    if (this.closing === undefined) this.poison(reason);
  }

  private refuse(error: Error): void {
    this.refusal ??= error;
    this.lock.refuseAll(this.refusal);
  }
}

/** One holder's turn with a leased value. While the value is taken, `value` and `take` throw `ERR_LEASE_TAKEN`. */
export class LeaseGuard<T> extends Guard<T> {
  /** @internal */
  constructor(private readonly lease: LeaseSlot<T>) {
    super(lease);
  }

  override get value(): T {
    this.checkPresent();
    return this.lease.value;
  }

  override set value(value: T) {
    this.checkPresent();
    this.lease.value = value;
  }

  /** Moves the value out. It must come back through `restore`, or the lease is poisoned. */
  take(): T {
    const { value } = this;
    this.lease.taken = true;
    return value;
  }

  /** Puts a value in, which need not be the one taken, and releases. */
  restore(value: T): void {
    this.live();
    this.lease.taken = false;
    this.lease.value = value;
    this.release();
  }

  /** Lets the next in line have the value. If it is still taken, poisons and throws `ERR_LEASE_NOT_RESTORED`. */
  override release(): void {
    const { lock } = this.retire();
    if (!this.lease.taken) {
      lock.release();
      return;
    }
    const error = codedError('ERR_LEASE_NOT_RESTORED', 'The guard was released while its value was still taken');
    this.lease.onHolderFailed(error);
    throw error;
  }

  /** Hands the turn to a new guard, which outlives this one's `using` block. This one is dead afterwards. */
  transfer(): LeaseGuard<T> {
    this.retire();
    return new LeaseGuard(this.lease);
  }

  /** Declares the value unfit for anyone else, as `Lease.abort` does. The guard is dead afterwards. */
  poison(reason?: unknown): void {
    this.retire();
    this.lease.poison(reason);
  }

  private checkPresent(): void {
    this.live();
    if (this.lease.taken) throw codedError('ERR_LEASE_TAKEN', 'The value has been taken; restore() puts it back');
  }
}

/**
 * Shares a value among tasks that take turns, first come, first served. A turn may last across any number of
 * waits. Closing or poisoning the lease calls the value's `close` or `abort`, if it has one.
 */
export class Lease<T> implements AsyncDisposable {
  private readonly slot: LeaseSlot<T>;

  constructor(value: T) {
    this.slot = new LeaseSlot(value);
  }

  /** Waits for a turn. Rejects with `ERR_LEASE_POISONED` or `ERR_CLOSED`. Cancelling gives up the place in line. */
  acquire(options?: WaitOptions): Promise<LeaseGuard<T>> {
    return attempt(() => {
      const signal = signalOf(options);
      this.checkUsable();
      return this.slot.lock.run(() => Promise.resolve(new LeaseGuard(this.slot)), signal);
    });
  }

  /** A guard, or null if the value is out. Throws `ERR_LEASE_POISONED` or `ERR_CLOSED`. */
  tryAcquire(): LeaseGuard<T> | null {
    this.checkUsable();
    return this.slot.lock.isFree ? new LeaseGuard(this.slot) : null;
  }

  /**
   * Acquires, calls `task` with the value, and releases when it settles. If it throws, the lease is poisoned and
   * its error passed on. The signal cancels only the wait for the turn.
   */
  async use<Result>(task: (value: T) => Result | PromiseLike<Result>, options?: WaitOptions): Promise<Result> {
    ofType('function')(task, 'The task');
    const guard = await this.acquire(options);
    try {
      return await task(guard.value);
    } catch (error) {
      this.slot.onHolderFailed(error);
      throw error;
    } finally {
      guard.release();
    }
  }

  /**
   * Rejects all who wait with `ERR_CLOSED` and closes the value, even while it is out. Settles as the value's
   * `close` does. Cancelling aborts.
   */
  async close(options?: WaitOptions): Promise<void> {
    checkOptions(options, waitRules);
    const signal = options?.signal;
    const closing = this.slot.close(closeValue);
    if (signal?.aborted === true) this.abort(signal.reason);
    await abortable(closing, signal).finally(onAbort(signal, (reason) => this.abort(reason)));
  }

  /** Poisons the lease: rejects all who wait with `ERR_LEASE_POISONED` and aborts the value, even while it is out. */
  abort(reason?: unknown): void {
    this.slot.poison(reason);
  }

  /** `close()`, except that it disposes of a value that can be, and does not repeat the error of an earlier close. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.slot.closing?.catch(ignore) ?? this.slot.close(disposeOf);
  }

  private checkUsable(): void {
    if (this.slot.refusal !== undefined) throw this.slot.refusal;
  }
}
