import { clearTimeout, now, setTimeout } from './timers';
import { atTurnEnd, type TurnTask } from './turn';

const SAMPLES_PER_TIMEOUT = 5;
const MIN_SAMPLE_INTERVAL = 10;
/** The share of the timeout that passes before the first sample. */
const FIRST_SAMPLE = 0.01;
/** After the event loop was blocked, waiting I/O gets this many short waits to show that the peer was not silent. */
const SECOND_LOOKS = 2;

export interface Watched {
  /** Any number that changes when bytes move. */
  readonly progress: number;
  /** Whether a call waits that only the timeout may ever settle. */
  readonly needsProcess: boolean;
}

/**
 * Calls `onStall` once nothing has moved for `timeout`. Sampling keeps timers off the data path and sees bytes
 * that move inside the kernel; the price is that it can fire up to a quarter late.
 */
export class Watchdog implements TurnTask {
  private timer: NodeJS.Timeout | undefined = undefined;
  private stopped = false;

  constructor(
    private readonly subject: Watched,
    private readonly timeout: number,
    private readonly onStall: () => void,
  ) {
    // Most are stopped within the turn, and never need a timer.
    atTurnEnd(this);
  }

  onTurnEnd(): void {
    if (this.stopped) return;
    let seen = NaN;
    let seenAt = 0;
    let looks = 0;
    const interval = Math.max(MIN_SAMPLE_INTERVAL, this.timeout / SAMPLES_PER_TIMEOUT);
    const sample = (): void => {
      const { progress } = this.subject;
      if (progress !== seen) [seen, seenAt, looks] = [progress, now(), 0];
      const left = seenAt + this.timeout - now();
      if (left <= 0 && looks++ === SECOND_LOOKS) this.onStall();
      else wait(Math.max(Math.min(left, interval), MIN_SAMPLE_INTERVAL));
    };
    const wait = (delay: number): void => {
      this.timer = setTimeout(sample, Math.ceil(delay));
      this.refresh();
    };
    // Sampling costs system calls, and most are stopped long before their time.
    wait(this.timeout * FIRST_SAMPLE);
  }

  /** Keeps the process alive, or not, as the subject now needs. */
  refresh(): void {
    if (this.subject.needsProcess) this.timer?.ref();
    else this.timer?.unref();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }
}
