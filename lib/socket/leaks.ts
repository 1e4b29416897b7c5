import type { SocketPort } from '../addon/native-driver';
import { DEBUG } from '../bytes/debug';
import type { Settings } from '../core/settings';
import { ignore } from '../errors';
import { BufDuplexer } from '../handles/duplexer';
import type { Connection, Socket } from './socket';

interface Suspect {
  /** Weak, since a failed port's error leads back to the socket through its stack. An open port is in the table. */
  readonly port: WeakRef<SocketPort>;
  /** The stack at which it was opened. */
  readonly origin: string | undefined;
}

let leaked = 0;

const registry: FinalizationRegistry<Suspect> = new FinalizationRegistry((suspect) => {
  const port = suspect.port.deref();
  if (port === undefined || port.fd < 0) return;
  if (port.client?.busy === true) {
    // Asks again after the next collection.
    registry.register({}, suspect);
    return;
  }
  leaked++;
  process.emitWarning(`A connection (descriptor ${port.fd}) was dropped without being closed`, {
    code: 'BUFDUPLEX_LEAK',
    detail: suspect.origin ?? 'Run with BUFDUPLEX_DEBUG=1 to see where it was opened.',
  });
  (port.client?.close() ?? port.closeAtOnce()).catch(ignore);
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
  registry.register(socket, { port: new WeakRef(conn.channel.port as SocketPort), origin });
  return conn;
}
