import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';

/**
 * A timeout that is cheap to set and clear for every message: both only note a time. The timer under it is left
 * running, and is set again if it fires early. It does not keep the process alive.
 */
export class Alarm {
  private dueAt = Infinity;
  private timer: NodeJS.Timeout | undefined;
  private timerDueAt = Infinity;
  private disposed = false;

  constructor(private readonly ring: () => void) {}

  get isSet(): boolean {
    return this.dueAt !== Infinity;
  }

  /** A delay of 0 means never. */
  set(delay: number): void {
    this.dueAt = delay === 0 || this.disposed ? Infinity : performance.now() + delay;
    if (this.dueAt < this.timerDueAt) this.schedule(delay);
  }

  clear(): void {
    this.dueAt = Infinity;
  }

  dispose(): void {
    this.disposed = true;
    clearTimeout(this.timer);
  }

  private schedule(delay: number): void {
    clearTimeout(this.timer);
    this.timerDueAt = this.dueAt;
    this.timer = setTimeout(() => this.check(), delay).unref();
  }

  private check(): void {
    this.timerDueAt = Infinity;
    if (!this.isSet) return;
    const left = this.dueAt - performance.now();
    if (left > 0) {
      this.schedule(Math.ceil(left));
      return;
    }
    this.clear();
    this.ring();
  }
}
