import { codedError } from '../errors';
import type { FifoLock } from './fifo-lock';

/** @internal A value, and the queue of those who want it. */
export interface Slot<T> {
  value: T;
  readonly lock: FifoLock;
}

/** Sole access to a shared value, until it is released. A dead guard throws `ERR_DEAD_GUARD` on any use. */
export class Guard<T> implements Disposable {
  /** @internal Undefined once the guard is dead. */
  protected slot: Slot<T> | undefined = undefined;

  /** @internal */
  constructor(slot: Slot<T>) {
    this.slot = slot;
    slot.lock.hold();
  }

  get value(): T {
    return this.live().value;
  }

  set value(value: T) {
    this.live().value = value;
  }

  /** Lets the next in line have the value. The guard is dead afterwards. */
  release(): void {
    this.retire().lock.release();
  }

  /** Releases, unless the guard is dead already. */
  [Symbol.dispose](): void {
    if (this.slot !== undefined) this.release();
  }

  /** @internal */
  protected live(): Slot<T> {
    if (this.slot === undefined) throw codedError('ERR_DEAD_GUARD', 'The guard has been released or transferred');
    return this.slot;
  }

  /** @internal Kills the guard and leaves the lock held. */
  protected retire(): Slot<T> {
    const slot = this.live();
    this.slot = undefined;
    return slot;
  }
}
