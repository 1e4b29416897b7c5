import { DEBUG } from '../bytes/debug';
import type { Settings } from '../core/settings';
import type { SocketDriver } from '../drivers/socket-driver';
import { ignore } from '../errors';
import { BufDuplexer } from '../handles/duplexer';
import { atTurnEnd } from '../time/turn';
import type { Connection, Socket } from './socket';

interface Suspect {
  /** Weak, since a failed driver's error leads back to the socket through its stack. An open driver is in the table. */
  readonly driver: WeakRef<SocketDriver>;
  /** The stack at which it was opened. */
  readonly origin: string | undefined;
}

let leaked = 0;

const registry: FinalizationRegistry<Suspect> = new FinalizationRegistry((suspect) => {
  const driver = suspect.driver.deref();
  if (driver === undefined || !driver.isOpen) return;
  if (driver.client?.busy === true) {
    // Asks again after the next collection.
    registry.register({}, suspect);
    return;
  }
  leaked++;
  process.emitWarning(`A connection (descriptor ${driver.fd}) was dropped without being closed`, {
    code: 'BUFDUPLEX_LEAK',
    detail: suspect.origin ?? 'Run with BUFDUPLEX_DEBUG=1 to see where it was opened.',
  });
  (driver.client?.close() ?? driver.closeAtOnce()).catch(ignore);
});

export function leakCount(): number {
  return leaked;
}

/** To be called while the program's own call is on the stack. */
export function captureOrigin(): string | undefined {
  return DEBUG ? new Error().stack?.replace(/^Error/, 'It was opened') : undefined;
}

/** A connection for the program to close. If it is dropped instead, it is closed when its socket is collected. */
export function handOut(socket: Socket, settings: Settings, origin: string | undefined): Connection {
  const conn = new BufDuplexer(socket, undefined, settings);
  // A weak reference keeps its target until a full collection, and a relay releases its sides by itself.
  atTurnEnd({
    onTurnEnd: () => {
      const { owner } = conn.channel.state;
      if (owner === 'relay' || owner === 'failed relay') return;
      registry.register(socket, { driver: new WeakRef(socket.driver), origin });
    },
  });
  return conn;
}
