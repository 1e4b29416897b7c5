import { rangeError } from '../errors';
import { callAt, cancelCall } from '../time/coarse-timers';
import { now } from '../time/timers';
import { atTurnEnd } from '../time/turn';
import { mustBe } from '../validate';

/**
 * Moves at most `allowance` bytes, at once, and returns the count. Nobody keeps allowance for later, so a quiet relay
 * costs the others nothing. It must not throw.
 * @internal
 */
export type Spender = (allowance: number) => number;

/** All who wait for a limit get their shares within one round. Rounds stretch when many wait, to bound the CPU spent. */
const SHORTEST_ROUND = 20;
const LONGEST_ROUND = 333;
const SHARES_PER_MILLISECOND = 3;
/** A smaller share would be mostly packet headers. */
const MIN_SHARE = 512;
/** Any transport can move this much at once, so that equal shares are equal counts. */
const MAX_SHARE = 64 << 10;
/** The unused time that is saved up: while nobody waits, and while the event loop runs late. */
const IDLE_CREDIT = 20;
const LATE_CREDIT = 250;

let waitingInAll = 0;

function clamp(value: number, min: number, max: number): number {
  return Math.min(Math.max(value, min), max);
}

/** @internal */
export function checkRate(value: unknown, name: string): asserts value is number {
  if (typeof value !== 'number') throw mustBe(name, 'a number of bytes a second', value);
  if (!(value >= 1)) throw rangeError(`${name} must be at least 1 byte a second, or Infinity, not ${value}`);
}

/** A number of bytes a second, which the relays that are given it share equally. It holds nothing to release. */
export class RateLimit {
  private bytesPerSecond: number;
  /** The time by which all that was moved is paid for. As a time, a debt stays short when the rate is lowered. */
  private paidAt = now();
  private servedAt = this.paidAt;
  private readonly queue = new Set<Spender>();
  /** What the next call of `serve` waits for. A number is a timer's slot. */
  private wake: 'nothing' | 'turn' | number = 'nothing';
  private readonly task = { onTurnEnd: (): void => this.serve() };

  /** Throws a `TypeError` or `RangeError` unless the rate is at least 1. `Infinity` is no limit. */
  constructor(bytesPerSecond: number) {
    checkRate(bytesPerSecond, 'The rate');
    this.bytesPerSecond = bytesPerSecond;
  }

  /** Bytes a second. A change applies to the relays under way, and throws like the constructor. */
  get rate(): number {
    return this.bytesPerSecond;
  }

  set rate(bytesPerSecond: number) {
    checkRate(bytesPerSecond, 'The rate');
    this.bytesPerSecond = bytesPerSecond;
  }

  /**
   * Calls `spender` once, after those that asked before it, and never from within this call.
   * @internal
   */
  request(spender: Spender): void {
    if (this.queue.has(spender)) return;
    this.queue.add(spender);
    waitingInAll++;
    if (this.wake !== 'nothing') return;
    const time = now();
    this.paidAt = clamp(time - IDLE_CREDIT, this.paidAt, this.paidAt + (time - this.servedAt));
    this.schedule(time);
  }

  /** @internal */
  withdraw(spender: Spender): void {
    if (!this.queue.delete(spender)) return;
    waitingInAll--;
    if (this.queue.size > 0 || typeof this.wake === 'string') return;
    cancelCall(this.wake, this.task.onTurnEnd);
    this.wake = 'nothing';
  }

  private schedule(time: number): void {
    if (this.queue.size === 0) {
      this.wake = 'nothing';
    } else if (this.paidAt <= time) {
      this.wake = 'turn';
      atTurnEnd(this.task);
    } else {
      this.wake = callAt(this.paidAt, this.task.onTurnEnd);
    }
  }

  /** One who asks again meanwhile waits for the next turn of the event loop, as those who need I/O first have to. */
  private serve(): void {
    const { queue, bytesPerSecond } = this;
    const time = (this.servedAt = now());
    this.wake = 'turn';
    this.paidAt = Math.max(this.paidAt, time - LATE_CREDIT);
    const round = clamp(waitingInAll / SHARES_PER_MILLISECOND, SHORTEST_ROUND, LONGEST_ROUND);
    const perRound = (bytesPerSecond * round) / 1000;
    const share = Math.ceil(clamp(perRound / queue.size, Math.min(perRound, MIN_SHARE), MAX_SHARE));
    let turns = queue.size;
    for (const spender of queue) {
      if (turns-- === 0 || this.paidAt > time) break;
      this.withdraw(spender);
      this.paidAt += (spender(share) * 1000) / bytesPerSecond;
    }
    this.schedule(time);
  }
}
