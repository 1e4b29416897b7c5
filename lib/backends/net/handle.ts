import type { Socket as NetSocket } from 'node:net';
import type { Duplex } from 'node:stream';

/** The libuv handle of a `net.Socket`. */
interface Handle {
  readonly fd?: number;
  readStop(): void;
  setBlocking(blocking: boolean): void;
}

export function handleOf(stream: Duplex): Handle | null | undefined {
  return (stream as { _handle?: Handle | null })._handle;
}

/** -1 on Windows, and once the socket is destroyed. */
export function descriptorOf(stream: Duplex): number {
  return handleOf(stream)?.fd ?? -1;
}

/** Only TCP has resets. libuv refuses to reset a socket whose FIN is under way, and Node then never closes it. */
export function canReset(socket: NetSocket): boolean {
  const sendingEnd = socket.writableEnded && !socket.writableFinished && socket.writableLength === 0;
  return !sendingEnd && !('encrypted' in socket) && socket.remotePort !== undefined;
}
