import type { DriverWriter } from '../drivers/driver';
import { atTurnEnd, type TurnTask } from '../time/turn';
import { Batch } from './batch';
import { addon } from './descriptor';

export interface Sending {
  readonly fd: number;
  readonly client: { readonly sender: DriverWriter } | undefined;
  /** Acts on the result of a send, and returns the count. */
  afterSend(result: number, length: number): number;
}

const sends = new Batch<Sending>(
  (slots, count) => addon().sendEach(slots, count),
  (socket, _ring, result, length) => socket.client?.sender.onSent(socket.afterSend(result, length)),
);

let waiting: Sending[] = [];

const sendAll: TurnTask = {
  onTurnEnd(): void {
    const sockets = waiting;
    waiting = [];
    if (sockets.length > 1) {
      for (const socket of sockets) {
        const ring = socket.client?.sender.ringToSend();
        if (ring !== undefined) sends.add(socket, ring, ring.start, ring.length);
      }
      sends.run();
    }
    for (const socket of sockets) socket.client?.sender.onTurnEnd();
  },
};

/** Sends the socket's buffered output at the end of the turn, together with that of all others. */
export function sendAtTurnEnd(socket: Sending): void {
  if (waiting.push(socket) === 1) atTurnEnd(sendAll);
}
