import type { ConnectionOptions, SecureContext, SecureContextOptions, TlsOptions } from 'node:tls';

import { waitRules, type WaitOptions } from '../cancel';
import { duplexerRules, type DuplexerOptions } from '../core/settings';
import { ignore } from '../errors';
import { checkProtocols } from '../tls/options';
import { duration, integer, ofType, type Rule, type Rules } from '../validate';

type FromNode = SecureContextOptions &
  Pick<ConnectionOptions, 'ALPNProtocols' | 'checkServerIdentity' | 'minDHSize' | 'session' | 'enableTrace'> &
  Pick<TlsOptions, 'SNICallback'>;

/**
 * Options of `startTls`. Those not described here are node:tls's own, or set up the new duplexer; for these the
 * defaults are the settings of the connection below.
 */
export interface StartTlsOptions extends FromNode, DuplexerOptions, WaitOptions {
  /** Take the server's part, which needs `key` and `cert`, `pfx`, `secureContext` or `SNICallback`. Default false. */
  isServer?: boolean | undefined;
  /** Stands in for `key`, `cert`, `ca` and the like. Making one is slow, so a server should share it. */
  secureContext?: SecureContext | undefined;
  /** The name that a client asks for, and that the certificate must hold. Default `host`, unless that is an address. */
  servername?: string | undefined;
  /** The name or address that the certificate must hold. Default: the host that was given to `connect`. */
  host?: string | undefined;
  /** Whether a server asks for the client's certificate. Default false. */
  requestCert?: boolean | undefined;
  /** Whether the handshake fails if the peer's certificate cannot be verified. Default true. */
  rejectUnauthorized?: boolean | undefined;
  /** The most that the whole handshake may take. Default 30 s. */
  handshakeTimeout?: number | undefined;
  /**
   * Whether an end without close_notify, which anyone on the path can forge, is `ERR_UNEXPECTED_EOF`. Turn it off for
   * a protocol that marks the end of each message itself. Default true.
   */
  requireCloseNotify?: boolean | undefined;
}

const checkedByNode: Rule = ignore;
const boolean = ofType('boolean');
const string = ofType('string');
const callback = ofType('function');

export const startTlsRules: Rules<StartTlsOptions> = {
  ...duplexerRules,
  ...waitRules,
  isServer: boolean,
  servername: string,
  host: string,
  requestCert: boolean,
  rejectUnauthorized: boolean,
  handshakeTimeout: duration,
  requireCloseNotify: boolean,
  ALPNProtocols: checkProtocols,
  ALPNCallback: callback,
  SNICallback: callback,
  checkServerIdentity: callback,
  minDHSize: integer(1, 1 << 16),
  enableTrace: boolean,
  honorCipherOrder: boolean,
  allowPartialTrustChain: boolean,
  secureContext: checkedByNode,
  session: checkedByNode,
  ca: checkedByNode,
  cert: checkedByNode,
  key: checkedByNode,
  pfx: checkedByNode,
  passphrase: string,
  crl: checkedByNode,
  ciphers: string,
  sigalgs: string,
  dhparam: checkedByNode,
  ecdhCurve: string,
  minVersion: string,
  maxVersion: string,
  secureProtocol: string,
  secureOptions: checkedByNode,
  sessionIdContext: string,
  sessionTimeout: checkedByNode,
  ticketKeys: checkedByNode,
  clientCertEngine: string,
  privateKeyEngine: string,
  privateKeyIdentifier: string,
};
