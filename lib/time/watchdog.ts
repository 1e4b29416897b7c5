import { clearInterval, now, setInterval } from './timers';
import { atTurnEnd, type TurnTask } from './turn';

const SAMPLES_PER_TIMEOUT = 16;
const MIN_SAMPLE_INTERVAL = 10;
/** After the event loop was blocked, waiting I/O gets this many turns to show that the peer was not silent. */
const MIN_STILL_SAMPLES = 3;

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
  private timer: NodeJS.Timeout | undefined;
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
    let seen = this.subject.progress;
    let seenAt = now();
    let stillSamples = 0;
    const sample = (): void => {
      const { progress } = this.subject;
      this.refresh();
      if (progress !== seen) {
        seen = progress;
        seenAt = now();
        stillSamples = 0;
      } else if (now() - seenAt >= this.timeout && ++stillSamples >= MIN_STILL_SAMPLES) {
        this.stop();
        this.onStall();
      }
    };
    this.timer = setInterval(sample, Math.max(MIN_SAMPLE_INTERVAL, this.timeout / SAMPLES_PER_TIMEOUT));
    this.refresh();
  }

  /** Keeps the process alive, or not, as the subject now needs. */
  refresh(): void {
    if (this.subject.needsProcess) this.timer?.ref();
    else this.timer?.unref();
  }

  stop(): void {
    this.stopped = true;
    clearInterval(this.timer);
  }
}
