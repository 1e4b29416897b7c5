import type { PeerCertificate } from 'node:tls';

import { TlsSocket } from '../socket/tls-socket';
import type { TlsOptions } from '../tls/policy';
import type { Transport } from '../transport/transport';
import { TlsTransport } from './tls-transport';

/** What a stream over TLS has in common with a `TLSSocket`. Undefined for any other. */
export function sessionFactsOf(transport: Transport): object | undefined {
  if (!(transport instanceof TlsSocket || transport instanceof TlsTransport)) return undefined;
  const session = transport instanceof TlsSocket ? transport : transport.socket;
  return {
    encrypted: true,
    alpnProtocol: session.alpnProtocol ?? false,
    authorized: session.authorized,
    authorizationError: session.authorizationError ?? null,
    servername: (session as { servername?: string }).servername ?? false,
    getPeerCertificate: (detailed: boolean = false): PeerCertificate => session.getPeerCertificate(detailed),
  };
}

/** node:tls takes an end without close_notify for an end, and programs written for it meet that all the time. */
export function likeNodeTls(tls: TlsOptions): TlsOptions {
  const given: unknown = tls;
  if (typeof given !== 'object' || given === null || Array.isArray(given)) return tls;
  return { ...tls, requireCloseNotify: tls.requireCloseNotify ?? false };
}
