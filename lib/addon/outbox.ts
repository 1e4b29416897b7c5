import { atTurnEnd, type TurnTask } from '../time/turn';
import { Transfers } from './batch';
import { addon } from './descriptor';
import type { SocketPort } from './native-driver';

const sends = new Transfers<SocketPort>(
  (slots, views) => addon().sendEach(slots, ...views),
  (port, result, length) => port.client?.writer.onSent(port.afterSend(result, length)),
);

let waiting: SocketPort[] = [];

const sendAll: TurnTask = {
  onTurnEnd(): void {
    const ports = waiting;
    waiting = [];
    if (ports.length > 1) {
      for (const port of ports) port.client?.writer.offerBytes(sends.for(port));
      sends.run();
    }
    for (const port of ports) port.client?.writer.onTurnEnd();
  },
};

/** Sends the port's buffered output at the end of the turn, together with that of all others. */
export function sendAtTurnEnd(port: SocketPort): void {
  if (waiting.push(port) === 1) atTurnEnd(sendAll);
}
