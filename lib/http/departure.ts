import { clientGone } from './errors';
import type { Wire } from './wire';

/**
 * Tells a server that the client of one connection has gone. TCP cannot tell a client that has closed its socket from
 * one that has only ended its output, so an end counts unless `allowHalfOpen` says otherwise.
 */
export function departureOf(wire: Wire, allowHalfOpen: boolean): AbortSignal {
  const controller = new AbortController();
  const abort = (cause: unknown): void => controller.abort(clientGone(cause));
  if (allowHalfOpen) wire.onceClosed(abort);
  else wire.onceInputEnds(abort);
  return controller.signal;
}
