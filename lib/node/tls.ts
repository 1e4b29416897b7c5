import { randomBytes } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { connect, createSecureContext, TLSSocket, type SecureContext } from 'node:tls';

import { duplexerRules } from '../core/settings';
import { codeOf, typeError } from '../errors';
import { BufDuplexer, checkDuplexer } from '../handles/duplexer';
import { hostOf, socketUnder, stack } from '../socket/secure';
import { blamePeer, noCertificateError } from '../tls/errors';
import { superviseHandshake } from '../tls/handshake';
import { NodeTlsDriver } from '../tls/node-driver';
import { clientFault } from '../tls/node-session';
import { HANDSHAKE_TIMEOUT, namesFor } from '../tls/policy';
import { checkOptions, defined, pick } from '../validate';
import { startTlsRules, type StartTlsOptions } from './tls-options';
import { TlsTransport } from './tls-transport';

function openClient(carrier: Duplex, conn: BufDuplexer, options: StartTlsOptions): TLSSocket {
  const host = options.host ?? hostOf(conn);
  const { servername } = namesFor({}, host);
  return connect({ ...defined({ host, servername }), ...options, socket: carrier });
}

const identified = new WeakSet<SecureContext>();

/**
 * OpenSSL fails a client that resumes if the server asks for certificates and its context has no session id context.
 * Node cannot tell whether one was set, and a random one never lets another context's session in.
 */
function allowResumption(secureContext: SecureContext, id: string | undefined): void {
  if (identified.has(secureContext)) return;
  identified.add(secureContext);
  const context = secureContext.context as { setSessionIdContext(id: string): void } | undefined;
  context?.setSessionIdContext(id ?? randomBytes(16).toString('hex'));
}

function openServer(carrier: Duplex, options: StartTlsOptions): TLSSocket {
  if (!((options.key && options.cert) ?? options.pfx ?? options.secureContext ?? options.SNICallback)) {
    throw typeError('A TLS server needs the options "key" and "cert", or "pfx", "secureContext" or "SNICallback"');
  }
  const rejectUnauthorized = options.requestCert === true && options.rejectUnauthorized !== false;
  const secureContext = options.secureContext ?? createSecureContext({ honorCipherOrder: true, ...options });
  if (options.requestCert === true) allowResumption(secureContext, options.sessionIdContext);
  return new TLSSocket(carrier, { ...options, secureContext, rejectUnauthorized });
}

function verifyClient(socket: TLSSocket, { isServer, requestCert, rejectUnauthorized }: StartTlsOptions): void {
  if (isServer !== true || requestCert !== true) return;
  // Node finds no fault in a resumed TLS 1.3 session that never had a certificate.
  const isAnonymous = socket.isSessionReused() && !('raw' in socket.getPeerCertificate());
  const fault = clientFault(socket) ?? (isAnonymous ? noCertificateError() : undefined);
  Object.assign(socket, { authorized: fault === undefined, authorizationError: codeOf(fault) ?? null });
  if (fault !== undefined && rejectUnauthorized !== false) throw blamePeer(fault, true);
}

/**
 * Runs a TLS handshake over `conn`, as the client or with `isServer` as the server, and returns the encrypted
 * connection. It may come at any point in the stream: output written before it goes first, and buffered input is
 * taken as the peer's handshake. I/O on `conn` is `ERR_MOVED` from then on, and closing either closes both.
 *
 * Rejects with node:tls's error if the handshake or a certificate fails, with `ERR_UNEXPECTED_EOF` if the peer ends
 * first, and with `ETIMEDOUT` at `handshakeTimeout`. In those cases, and when cancelled, `conn` has been released. Bad
 * options leave it as it was.
 */
export async function startTls(conn: BufDuplexer, options?: StartTlsOptions): Promise<BufDuplexer<TlsTransport>> {
  checkDuplexer(conn);
  checkOptions(options, startTlsRules);
  const { signal, handshakeTimeout = HANDSHAKE_TIMEOUT, requireCloseNotify = true, ...rest } = options ?? {};
  const given = defined(rest);
  const isServer = given.isServer === true;
  const channel = conn.usable();
  const settings = pick({ ...channel.settings, ...given }, duplexerRules);
  channel.checkUnshared();
  const driver = new NodeTlsDriver(channel, {
    isServer,
    requireCloseNotify,
    socket: socketUnder(conn.inner)?.driver,
    open: (carrier) => (isServer ? openServer(carrier, given) : openClient(carrier, conn, given)),
  });
  conn.setRole('moved');
  await superviseHandshake(channel, handshakeTimeout, signal, () =>
    driver.establish(() => verifyClient(driver.tlsSocket, given)),
  );
  const secured = new BufDuplexer(new TlsTransport(conn, driver), settings);
  stack(secured.channel, channel);
  return secured;
}
