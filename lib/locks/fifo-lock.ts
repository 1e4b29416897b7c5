import { attempt, onAbort } from '../cancel';
import type { Deadline } from '../time/deadline';

interface Waiter {
  enter(): void;
  refuse(reason: unknown): void;
}

/** Holds calls back while someone else has the turn, then lets them in, first come, first served. */
export class FifoLock {
  private readonly waiters = new Set<Waiter>();
  private held = false;
  private deadline: Deadline | undefined = undefined;

  constructor(deadline?: Deadline) {
    this.setDeadline(deadline);
  }

  /** Whether a call would run at once. */
  get isFree(): boolean {
    return !this.held && this.waiters.size === 0;
  }

  /** Whether `release` is still letting waiters in. */
  get isAdmitting(): boolean {
    return !this.held && this.waiters.size > 0;
  }

  get waiting(): number {
    return this.waiters.size;
  }

  /**
   * Runs `call` in its turn. The call may `hold()` the lock. `onLeave` runs when a call that had to wait stops
   * waiting, however that comes about. A cancelled call gives up its place and never runs.
   */
  run<T>(call: () => Promise<T>, signal?: AbortSignal, onLeave?: () => void): Promise<T> {
    if (this.isFree) return attempt(call);
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        this.waiters.delete(waiter);
        if (this.waiters.size === 0) this.deadline?.disarm();
        stopListening();
        onLeave?.();
      };
      const waiter: Waiter = {
        enter: () => {
          leave();
          attempt(call).then(resolve, reject);
        },
        refuse: (reason) => {
          leave();
          reject(reason);
        },
      };
      const stopListening = onAbort(signal, (reason) => {
        waiter.refuse(reason);
      });
      this.waiters.add(waiter);
      this.armDeadline();
    });
  }

  /** Whoever still waits at that time is refused. */
  setDeadline(deadline: Deadline | undefined): void {
    this.deadline?.disarm();
    this.deadline = deadline?.copy();
    if (this.waiters.size > 0) this.armDeadline();
  }

  hold(): void {
    this.held = true;
  }

  /** Lets waiters in, synchronously so that no newcomer overtakes them, until one holds the lock again. */
  release(): void {
    this.held = false;
    for (const waiter of this.waiters) {
      if (this.held as boolean) break;
      waiter.enter();
    }
  }

  /** Rejects all who wait now. */
  refuseAll(reason: unknown): void {
    for (const waiter of this.waiters) waiter.refuse(reason);
  }

  private armDeadline(): void {
    this.deadline?.arm((error) => this.refuseAll(error));
  }
}
