import type { Flow } from '../drivers/driver';
import { now } from '../time/timers';
import type { RateLimit, Spender } from './rate-limit';

/** One direction's place in the queue of a `RateLimit`. */
export class Throttle {
  private waiting: Spender | undefined = undefined;

  constructor(private readonly limit: RateLimit) {}

  /** It changes for as long as allowance is awaited, which is not idleness. */
  get progress(): number {
    return this.waiting === undefined ? 0 : now();
  }

  /** Resolves with how many of `wanted` bytes may go now; with 0 after `withdraw`. */
  take(wanted: number): Promise<number> {
    return new Promise((resolve) => {
      this.request((allowance) => {
        const count = Math.min(allowance, wanted);
        resolve(count);
        return count;
      });
    });
  }

  /** Gives a metered flow its allowance, for as long as it uses all of it. */
  feed(flow: Flow): void {
    const pull: Spender = (allowance) => {
      const count = allowance === 0 ? 0 : flow.pull(allowance);
      if (count > 0 && count === allowance) this.request(pull);
      return count;
    };
    this.request(pull);
  }

  withdraw(): void {
    this.limit.withdraw(this.spend);
    this.spend(0);
  }

  private request(spender: Spender): void {
    this.waiting = spender;
    this.limit.request(this.spend);
  }

  private readonly spend: Spender = (allowance) => {
    const { waiting } = this;
    this.waiting = undefined;
    return waiting?.(allowance) ?? 0;
  };
}
