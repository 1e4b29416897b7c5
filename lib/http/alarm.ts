import { now, Timeout } from '../time/timers';
import { MAX_DELAY } from '../validate';

/**
 * A timeout that is cheap to set and clear for every message: both only note a time. The timer under it is left
 * running, and is set again if it fires early. It does not keep the process alive.
 */
export class Alarm {
  private dueAt = Infinity;
  private timer: Timeout | undefined = undefined;
  private timerDueAt = Infinity;
  private disposed = false;

  constructor(private readonly ring: () => void) {}

  get isSet(): boolean {
    return this.dueAt !== Infinity;
  }

  /** Whether the time is up, although the timer may not have fired yet. */
  get isDue(): boolean {
    return now() >= this.dueAt;
  }

  /** A delay of 0 or `Infinity` means never. */
  set(delay: number): void {
    this.dueAt = delay === 0 || this.disposed ? Infinity : now() + delay;
    if (this.dueAt < this.timerDueAt) this.schedule(delay);
  }

  clear(): void {
    this.dueAt = Infinity;
  }

  dispose(): void {
    this.disposed = true;
    this.timer?.cancel();
  }

  private schedule(delay: number): void {
    this.timer?.cancel();
    this.timerDueAt = this.dueAt;
    this.timer = new Timeout(Math.min(delay, MAX_DELAY), () => this.check()).unref();
  }

  private check(): void {
    this.timerDueAt = Infinity;
    if (!this.isSet) return;
    const left = this.dueAt - now();
    if (left > 0) {
      this.schedule(Math.ceil(left));
      return;
    }
    this.clear();
    this.ring();
  }
}
