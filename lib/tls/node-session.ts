import type { Duplex } from 'node:stream';
import { connect, TLSSocket, type DetailedPeerCertificate, type SecureContext } from 'node:tls';

import { codedError } from '../errors';
import type { Credentials } from './credentials';
import type { TlsFacts } from './facts';
import { nodeContext } from './node-context';
import type { TlsPolicy } from './policy';
import type { Verifier } from './verifier';

/** node:tls picks a context only after it has resumed, so one name's session would pass for another's. */
function serverContext(credentials: Credentials, { verifies, selectContext }: TlsPolicy): SecureContext {
  return nodeContext(credentials, verifies && selectContext !== undefined ? 'server that never resumes' : 'server');
}

/** Starts a handshake in node:tls. A client's check of the name is left to `acceptPeer`. */
export function openTlsSocket(carrier: Duplex, { policy, credentials, session }: Verifier): TLSSocket {
  const { rejectUnauthorized, protocols, names } = policy;
  const common = { rejectUnauthorized, ...(protocols.length > 0 && { ALPNProtocols: protocols }) };
  if (!policy.isServer) {
    return connect({
      ...common,
      ...(names.servername !== undefined && { servername: names.servername }),
      host: names.identity,
      socket: carrier,
      secureContext: nodeContext(credentials, 'client'),
      session,
      checkServerIdentity: () => undefined,
    });
  }
  const SNICallback = (name: string, done: (error: Error | null, context?: SecureContext) => void): void => {
    policy
      .select(name)
      .then((selected) => selected && serverContext(selected, policy))
      .then(
        (context) => done(null, context),
        (error: unknown) => done((error as Error | undefined) || codedError('ERR_CLOSED', 'selectContext refused')),
      );
  };
  return new TLSSocket(carrier, {
    ...common,
    ...(policy.selectContext !== undefined && { SNICallback }),
    isServer: true,
    secureContext: serverContext(credentials, policy),
    requestCert: policy.verifies,
  });
}

/** Only `tls.Server` checks a client's certificate. A bare `TLSSocket` accepts any. */
export function clientFault(socket: TLSSocket): Error | undefined {
  return (socket as TLSSocket & { ssl: { verifyError(): Error | null } }).ssl.verifyError() ?? undefined;
}

function serverFault({ authorized, authorizationError }: TLSSocket): Error | undefined {
  return authorized ? undefined : codedError(String(authorizationError), "The server's certificate is not valid");
}

function chainOf(socket: TLSSocket): Buffer[] {
  const seen = new Set<Partial<DetailedPeerCertificate>>();
  let each: Partial<DetailedPeerCertificate> | undefined = socket.getPeerCertificate(true);
  for (; each?.raw !== undefined && !seen.has(each); each = each.issuerCertificate) seen.add(each);
  return [...seen].map(({ raw }) => raw as Buffer);
}

/** For the moment at which the handshake is complete. Throws like `Verifier.accept`. */
export function acceptPeer(socket: TLSSocket, verifier: Verifier): TlsFacts {
  const { isServer, verifies, names } = verifier.policy;
  let session: Buffer | undefined;
  if (!isServer) socket.on('session', (latest: Buffer) => (session = latest));
  const agreement = {
    protocol: socket.getProtocol() ?? '',
    cipher: socket.getCipher().name,
    alpnProtocol: socket.alpnProtocol || undefined,
    servername: isServer ? (socket as { servername?: string }).servername || undefined : names.servername,
    sessionReused: socket.isSessionReused(),
    chain: verifies ? chainOf(socket) : [],
  };
  // Only TLS 1.3 sends its sessions after the handshake.
  if (!isServer && agreement.protocol !== 'TLSv1.3') session = socket.getSession();
  const fault = !verifies ? undefined : isServer ? clientFault(socket) : serverFault(socket);
  return verifier.accept(agreement, fault, () => session);
}
