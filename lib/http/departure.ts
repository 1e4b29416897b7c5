import { clientGone } from './errors';
import type { Wire } from './wire';

/**
 * Aborts when the client of one connection has gone. It has as much of an `AbortSignal` as this library's own calls
 * use: listening to a real one for each request costs a proxy several percent of its time.
 */
class Departure {
  aborted = false;
  reason: unknown = undefined;
  private readonly listeners: (() => void)[] = [];

  abort(reason: unknown): void {
    this.aborted = true;
    this.reason = reason;
    for (const listener of this.listeners.splice(0)) listener();
  }

  throwIfAborted(): void {
    if (this.aborted) throw this.reason;
  }

  addEventListener(_type: 'abort', listener: () => void): void {
    this.listeners.push(listener);
  }

  removeEventListener(_type: 'abort', listener: () => void): void {
    const { listeners } = this;
    const at = listeners.indexOf(listener);
    if (at < 0) return;
    listeners[at] = listeners[listeners.length - 1] as () => void;
    listeners.pop();
  }
}

/**
 * A signal for internal use. TCP cannot tell a client that has closed its socket from one that has only ended its
 * output, so an end counts unless `allowHalfOpen` says otherwise.
 */
export function departureOf(wire: Wire, allowHalfOpen: boolean): AbortSignal {
  const departure = new Departure();
  const abort = (cause: unknown): void => departure.abort(clientGone(cause));
  if (allowHalfOpen) wire.onceClosed(abort);
  else wire.onceInputEnds(abort);
  return departure as unknown as AbortSignal;
}
