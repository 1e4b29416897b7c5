import { now } from '../time/timers';

/** A peer that has acknowledged everything and sent nothing for this long is taken to be done. */
const QUIET_TIME = 250;
/** Some peers drop input that arrives together with a reset. */
const RESET_DELAY = 50;
/** An acknowledgement is polled for at intervals that double up to this, and then left to the addon to notice. */
const MAX_POLL_INTERVAL = 50;

/** What these waits need of a socket. */
export interface Lingering {
  readonly isOpen: boolean;
  readonly input: { readonly ended: boolean; readonly bytesDiscarded: number };
  /** Bytes that a reset would destroy, whoever wrote them. */
  readonly unacknowledged: number;
  /** False if it is certain that the peer was sent nothing. */
  readonly mayHaveSent: boolean;
  absorbInput(): void;
  endOutput(): void;
  checkForError(): void;
  /** Waits for `time`, or without one for delivery. The peer's end and the release cut it short. */
  pause(time: number | undefined): Promise<void>;
}

function pauseForDelivery(socket: Lingering, tries: number): Promise<void> {
  return socket.pause(2 ** tries > MAX_POLL_INTERVAL ? undefined : 2 ** tries);
}

/**
 * Ends the output, and waits for as long as closing could destroy what was sent: input that reaches a closed socket
 * draws a reset, which drops unacknowledged bytes here and makes many peers drop unread ones.
 */
export async function untilSafeToClose(socket: Lingering): Promise<void> {
  const { input } = socket;
  let quietSince = 0;
  let seen = -1;
  for (let tries = 0; socket.isOpen;) {
    socket.absorbInput();
    const delivered = socket.unacknowledged === 0;
    if (delivered && (input.ended || (!socket.mayHaveSent && tries + input.bytesDiscarded === 0))) return;
    if (input.bytesDiscarded !== seen) quietSince = now();
    seen = delivered ? input.bytesDiscarded : -1;
    if (delivered && now() - quietSince >= QUIET_TIME) return;
    socket.endOutput();
    if (!delivered) socket.checkForError();
    await (delivered ? socket.pause(MAX_POLL_INTERVAL) : pauseForDelivery(socket, tries++));
  }
}

/** Waits until a reset of ours would come after the peer has taken what was sent. */
export async function untilDelivered(socket: Lingering): Promise<void> {
  for (let tries = 0; socket.unacknowledged > 0; tries++) await pauseForDelivery(socket, tries);
  if (socket.mayHaveSent) await socket.pause(RESET_DELAY);
}
