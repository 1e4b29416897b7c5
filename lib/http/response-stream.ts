import { onAbort } from '../cancel';
import { HttpBody } from './body';
import type { Incoming, RequestOwner } from './incoming';
import type { Outgoing } from './outgoing';
import { encodeHead, type OutgoingResponse } from './response';
import { Transmission } from './transmission';

/** How long a head waits for the first piece of its stream, so that a stream that fails at once can be a 500. */
export const FIRST_PIECE_TIME = 200;
/** How long a stream may be quiet after the client has ended its output. */
const QUIET_TIME = 1000;
/** A client that has moved nothing for this long, in the middle of its request, may not read until it has sent it. */
const DEADLOCK_TIME = 400;

/** A stream of events is quiet by nature, a file is open already, and another message's head has been waited for. */
export function waitsForFirstPiece({ source, verbatim, headers }: Outgoing): boolean {
  if (source === undefined || source === verbatim || source instanceof HttpBody) return false;
  return headers.mediaType !== 'text/event-stream';
}

/** Writes a streamed response, for as long as its client is there. Rejects with whatever cut it off. */
export async function streamResponse(
  { wire, departure }: RequestOwner,
  incoming: Incoming,
  { head, message }: OutgoingResponse,
): Promise<void> {
  const transmission = new Transmission(wire, message, encodeHead(head));
  if (incoming.hasUnreadBody) transmission.whenStalled('peer', DEADLOCK_TIME, () => void incoming.unblock(message));
  const stopIfQuiet = (): void => {
    transmission.whenStalled('source', QUIET_TIME, () => transmission.stop(departure.reason));
  };
  if (departure.aborted) stopIfQuiet();
  const stopListening = onAbort(departure, stopIfQuiet);
  const sent = await transmission.sent;
  stopListening();
  if (!sent) throw transmission.error;
}
