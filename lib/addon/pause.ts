import { RESOLVED } from '../cancel';
import { clearTimeout, setTimeout } from '../time/timers';
import { DELIVERED } from './addon';
import type { Descriptor } from './descriptor';

/** The waits of a socket that lingers. All of them end together. */
export class Pause {
  private onEnd: (() => void) | undefined = undefined;

  constructor(private readonly socket: Descriptor) {}

  /** Waits for `time`, or without one for delivery. */
  wait(time: number | undefined): Promise<void> {
    const { socket } = this;
    if (!socket.isOpen) return RESOLVED;
    return new Promise((resolve) => {
      const earlier = this.onEnd;
      const timer = time === undefined ? undefined : setTimeout(() => this.end(), time);
      this.onEnd = () => {
        this.onEnd = undefined;
        clearTimeout(timer);
        socket.watch(DELIVERED, false);
        earlier?.();
        resolve();
      };
      if (time !== undefined) return;
      // Like a timer, the wait keeps the process alive.
      socket.setReferenced(true);
      socket.watch(DELIVERED, true);
    });
  }

  end(): void {
    this.onEnd?.();
  }
}
