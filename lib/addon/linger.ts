import { clearTimeout, now, setTimeout } from '../time/timers';
import type { SocketPort } from './native-driver';

/** A peer that has acknowledged everything and sent nothing for this long is taken to be done. */
const QUIET_TIME = 250;
/** Some peers drop input that arrives together with a reset. */
const RESET_DELAY = 50;
/** No event tells of an acknowledgement, so it is polled for, at intervals that double up to this. */
const MAX_POLL_INTERVAL = 50;

function nap(port: SocketPort, time: number): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, time);
    port.wake = () => {
      clearTimeout(timer);
      resolve();
    };
  });
}

/**
 * Ends the output, and waits for as long as closing could destroy what was sent: input that reaches a closed socket
 * draws a reset, which drops unacknowledged bytes here and makes many peers drop unread ones.
 */
export async function untilSafeToClose(port: SocketPort): Promise<void> {
  let quietSince = 0;
  let seen = -1;
  for (let interval = 1; port.fd >= 0; interval = Math.min(2 * interval, MAX_POLL_INTERVAL)) {
    port.absorbInput();
    const delivered = port.unacknowledged === 0;
    if (delivered && (port.inputEnded || port.bytesWritten + port.bytesDiscarded === 0)) return;
    const time = now();
    if (!delivered || port.bytesDiscarded !== seen) quietSince = time;
    seen = port.bytesDiscarded;
    if (time - quietSince >= QUIET_TIME) return;
    port.endOutput();
    if (!delivered) port.checkForError();
    if (port.fd >= 0) await nap(port, delivered ? MAX_POLL_INTERVAL : interval);
  }
}

/** Waits until a reset of ours would come after the peer has taken what was sent. */
export async function untilDelivered(port: SocketPort): Promise<void> {
  for (let interval = 1; port.unacknowledged > 0; interval = Math.min(2 * interval, MAX_POLL_INTERVAL)) {
    await nap(port, interval);
  }
  if (port.fd >= 0 && port.bytesWritten > 0) await nap(port, RESET_DELAY);
}
