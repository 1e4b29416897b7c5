import { onAbort } from '../cancel';
import type { Channel } from '../core/channel';
import { codeOf, ignore, timeoutError } from '../errors';
import { Timeout } from '../time/timers';

/** How long a failed handshake may spend on delivering its alert. */
const ALERT_TIMEOUT = 500;

/**
 * Runs a handshake over `channel`, which must reject once the channel is released. If it fails, runs out of time or is
 * cancelled, the channel has been released.
 */
export async function superviseHandshake<Result>(
  channel: Channel,
  timeout: number,
  signal: AbortSignal | undefined,
  handshake: () => Promise<Result>,
): Promise<Result> {
  const giveUp = (): void => channel.abort(timeoutError(`The TLS handshake took more than ${timeout} ms`));
  const timer = timeout > 0 ? new Timeout(timeout, giveUp) : undefined;
  if (signal?.aborted === true) channel.abort(signal.reason);
  const stopListening = onAbort(signal, (reason) => channel.abort(reason));
  try {
    return await handshake();
  } catch (thrown) {
    const error = channel.error ?? thrown;
    timer?.cancel();
    const limit = new Timeout(ALERT_TIMEOUT, () => channel.abort(error));
    // Only an alert is worth waiting for the peer.
    await channel.close(undefined, !String(codeOf(error)).startsWith('ERR_SSL_')).catch(ignore);
    limit.cancel();
    throw error;
  } finally {
    timer?.cancel();
    stopListening();
  }
}
