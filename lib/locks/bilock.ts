import { attempt, signalOf, type WaitOptions } from '../cancel';
import { codedError } from '../errors';
import { FifoLock } from './fifo-lock';
import { Guard, type Slot } from './guard';

interface Shared<T> extends Slot<T> {
  reunited: boolean;
}

/**
 * One of two handles to state that two halves share. Never hold it across a wait for I/O: a reader that waits
 * with the lock stops the writer whose message would wake it. After `reunite`, calls fail with `ERR_MOVED`.
 */
export class BiLock<T> {
  private constructor(private readonly shared: Shared<T>) {}

  static pair<T>(value: T): [BiLock<T>, BiLock<T>] {
    const shared = { value, lock: new FifoLock(), reunited: false };
    return [new BiLock(shared), new BiLock(shared)];
  }

  /** Waits for the lock, first come, first served. Cancelling gives up the place in line. */
  lock(options?: WaitOptions): Promise<Guard<T>> {
    return attempt(() => {
      const signal = signalOf(options);
      return this.queue().run(() => Promise.resolve(new Guard(this.shared)), signal);
    });
  }

  /** A guard, or null if the lock is held. */
  tryLock(): Guard<T> | null {
    return this.queue().isFree ? new Guard(this.shared) : null;
  }

  isPairOf(other: BiLock<T>): boolean {
    return other instanceof BiLock && other !== this && other.shared === this.shared;
  }

  /** Gives the value back. Throws `ERR_NOT_A_PAIR`, or `ERR_BUSY` while the lock is held; both handles stay usable. */
  reunite(other: BiLock<T>): T {
    const lock = this.queue();
    if (!this.isPairOf(other)) throw codedError('ERR_NOT_A_PAIR', 'The handles did not come from the same pair()');
    if (!lock.isFree) throw codedError('ERR_BUSY', 'The lock is held');
    this.shared.reunited = true;
    return this.shared.value;
  }

  private queue(): FifoLock {
    if (this.shared.reunited) throw codedError('ERR_MOVED', 'The handles have been reunited');
    return this.shared.lock;
  }
}
