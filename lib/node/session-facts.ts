import type { Transport } from '../transport/transport';
import { TlsTransport } from './tls-transport';

/** What a stream over TLS has in common with a `TLSSocket`. Undefined for any other. */
export function sessionFactsOf(transport: Transport): object | undefined {
  if (!(transport instanceof TlsTransport)) return undefined;
  const { socket } = transport;
  const { alpnProtocol, authorized, servername } = socket as typeof socket & { servername: unknown };
  return {
    encrypted: true,
    alpnProtocol,
    authorized,
    servername,
    getPeerCertificate: socket.getPeerCertificate.bind(socket),
  };
}
