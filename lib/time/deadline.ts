import { types } from 'node:util';

import { rangeError, timeoutError } from '../errors';
import { MAX_DELAY, mustBe } from '../validate';
import { Timeout } from './timers';

/** A time after which one direction's calls fail. It holds a timer only while a call waits. */
export class Deadline {
  private readonly time: number;
  private timer: Timeout | undefined = undefined;

  private constructor(
    date: Date,
    private readonly direction: string,
    private readonly keepsAlive: boolean,
  ) {
    this.time = date.getTime();
    if (Number.isNaN(this.time)) throw rangeError('The deadline is an invalid Date');
  }

  static from(date: Date | null, direction: 'read' | 'write', keepsAlive: boolean): Deadline | undefined {
    if (date === null) return undefined;
    if (!types.isDate(date)) throw mustBe('The deadline', 'a Date or null', date);
    return new Deadline(date, direction, keepsAlive);
  }

  /** The same time, with a timer of its own. */
  copy(): Deadline {
    return new Deadline(new Date(this.time), this.direction, this.keepsAlive);
  }

  check(): void {
    if (Date.now() >= this.time) throw this.error();
  }

  arm(expire: (error: Error) => void): void {
    this.timer ??= new Timeout(Math.min(Math.max(this.time - Date.now(), 0), MAX_DELAY), () => {
      this.timer = undefined;
      if (Date.now() >= this.time) expire(this.error());
      else this.arm(expire);
    });
    if (!this.keepsAlive) this.timer.unref();
  }

  disarm(): void {
    this.timer?.cancel();
    this.timer = undefined;
  }

  private error(): Error {
    return timeoutError(`The ${this.direction} deadline has passed`);
  }
}
