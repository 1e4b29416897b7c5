import { performance } from 'node:perf_hooks';
import { scheduler } from 'node:timers/promises';

import { realTimers } from './real-timers';

// Taken once, so that fake timers that are installed later do not reach them either.
export const { setTimeout, clearTimeout, setInterval, clearTimeout: clearInterval } = realTimers();

/** Milliseconds on a clock that never goes back. */
export const now: () => number = performance.now.bind(performance);

/** Resolves in the event loop's next check phase. Unlike `setImmediate`, no library of fake timers replaces it. */
export function nextTurn(): Promise<void> {
  return scheduler.yield();
}

/** Resolves once the event loop has polled, and has delivered what it found. */
export function afterPoll(): Promise<void> {
  return nextTurn().then(nextTurn);
}

/**
 * A limit on a wait for I/O. Timers run before polling, so after the event loop was blocked a plain timer would fail
 * what has succeeded meanwhile. This one lets that I/O in first. `onExpiry` must not throw.
 */
export class Timeout {
  private timer: NodeJS.Timeout | undefined = undefined;

  constructor(delay: number, onExpiry: () => void) {
    const expire = (): void => {
      if (this.timer !== undefined) onExpiry();
    };
    this.timer = setTimeout(() => void afterPoll().then(expire), delay);
  }

  /** Lets the process exit meanwhile. */
  unref(): this {
    this.timer?.unref();
    return this;
  }

  cancel(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}
