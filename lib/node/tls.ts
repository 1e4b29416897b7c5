import { randomBytes } from 'node:crypto';
import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import { connect, createSecureContext, TLSSocket, type SecureContext } from 'node:tls';

import { abortable } from '../cancel';
import { duplexerRules } from '../core/settings';
import { codedError, codeOf, ignore, peerFaults, timeoutError, typeError } from '../errors';
import { BufDuplexer } from '../handles/duplexer';
import { Timeout } from '../time/timers';
import { checkOptions } from '../validate';
import { checkDuplexer, defined, pick } from './arguments';
import { tlsRules, type StartTlsOptions } from './tls-options';
import { socketUnder, TlsTransport, truncationError } from './tls-transport';

const HANDSHAKE_TIMEOUT = 30_000;
/** How long a failed handshake may spend on delivering its alert. */
const ALERT_TIMEOUT = 500;

function openClient(carrier: Duplex, conn: BufDuplexer, options: StartTlsOptions): TLSSocket {
  const socket = socketUnder(conn.inner);
  const host = options.host ?? socket?.hostname ?? socket?.remoteAddress.host;
  const servername = host === undefined || isIP(host) !== 0 ? undefined : host;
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
  const socket = new TLSSocket(carrier, { ...options, secureContext, rejectUnauthorized });
  return socket.on('_tlsError', (error: Error) => {
    if (String(codeOf(error)).startsWith('ERR_SSL_')) peerFaults.add(error);
  });
}

/** Only `tls.Server` checks a client's certificate. A bare `TLSSocket` accepts any. */
function verifyClient(socket: TLSSocket, { requestCert, rejectUnauthorized }: StartTlsOptions): void {
  if (requestCert !== true) return;
  let error = (socket as TLSSocket & { ssl: { verifyError(): Error | null } }).ssl.verifyError();
  // Node finds no fault in a resumed TLS 1.3 session that never had a certificate.
  if (error === null && socket.isSessionReused() && !('raw' in socket.getPeerCertificate())) {
    error = codedError('UNABLE_TO_GET_ISSUER_CERT', 'The peer showed no certificate');
  }
  Object.assign(socket, { authorized: error === null, authorizationError: codeOf(error) ?? null });
  if (error === null || rejectUnauthorized === false) return;
  peerFaults.add(error);
  throw error;
}

function handshake(transport: TlsTransport, options: StartTlsOptions): Promise<void> {
  const { socket } = transport;
  return new Promise((resolve, reject) => {
    void transport.closed.then(reject);
    socket.once('end', () => reject(truncationError(false)));
    socket.once(options.isServer === true ? 'secure' : 'secureConnect', () => {
      try {
        if (options.isServer === true) verifyClient(socket, options);
        transport.established = true;
        resolve();
      } catch (error) {
        reject(error);
      }
    });
  });
}

/** The timeouts move up to the new duplexer, where its own options and a relay's can change them. */
function layerOver({ channel }: BufDuplexer, transport: TlsTransport, options: object): BufDuplexer<TlsTransport> {
  const secured = new BufDuplexer(transport, pick({ ...channel.settings, ...options }, duplexerRules));
  channel.setLayer(secured.channel);
  channel.configure({ idleTimeout: 0, halfOpenTimeout: 0, closeTimeout: secured.channel.settings.closeTimeout });
  return secured;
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
  checkOptions(options, tlsRules);
  const { signal, handshakeTimeout = HANDSHAKE_TIMEOUT, requireCloseNotify = true, ...rest } = options ?? {};
  const given = defined(rest);
  const transport = new TlsTransport(conn, requireCloseNotify, (carrier) =>
    given.isServer === true ? openServer(carrier, given) : openClient(carrier, conn, given),
  );

  const giveUp = (): void => conn.abort(timeoutError(`The TLS handshake took more than ${handshakeTimeout} ms`));
  const timer = handshakeTimeout > 0 ? new Timeout(handshakeTimeout, giveUp) : undefined;
  try {
    await abortable(handshake(transport, given), signal);
  } catch (error) {
    if (signal?.aborted === true) conn.abort(error);
    transport.abort(error);
    await conn.close({ signal: AbortSignal.timeout(ALERT_TIMEOUT) }).catch(ignore);
    throw error;
  } finally {
    timer?.cancel();
  }

  return layerOver(conn, transport, given);
}
