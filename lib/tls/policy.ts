import { isIP } from 'node:net';
import type { PeerCertificate } from 'node:tls';

import { rangeError, typeError } from '../errors';
import { checkBytes, checkOptions, duration, mustBe, ofType, pick, type Rule, type Rules } from '../validate';
import { TlsContext } from './context';
import { hasIdentity, type Credentials } from './credentials';
import { checkProtocols, contextRules, copyOf, encodeProtocols, type TlsContextOptions } from './options';

/** The option `tls`. Each side ignores what is meant for the other. */
export interface TlsOptions extends TlsContextOptions {
  /** Stands in for `key`, `cert`, `ca` and the like, and can be renewed. */
  context?: TlsContext | undefined;
  /** The protocols to offer or to accept, best first. */
  ALPNProtocols?: readonly string[] | Uint8Array | undefined;
  /** Whether the handshake fails if the peer's certificate cannot be verified. Default true. */
  rejectUnauthorized?: boolean | undefined;
  /** The most that the whole handshake may take; 0 for no limit. Default 30 s. */
  handshakeTimeout?: number | undefined;
  /**
   * Whether an end without close_notify, which anyone on the path can forge, is `ERR_UNEXPECTED_EOF`. Turn it off for
   * a protocol that marks the end of each message itself. Default true.
   */
  requireCloseNotify?: boolean | undefined;
  /** Client: the name to ask for, and that the certificate must hold. Default `host`, unless that is an address. */
  servername?: string | undefined;
  /** Client: the name or address that the certificate must hold. Default: the host that was given to `connect`. */
  host?: string | undefined;
  /** Client: the `session` of an earlier connection. It is used only for the same name and the same credentials. */
  session?: Uint8Array | undefined;
  /** Client: replaces the check of the name. It returns or throws an error to refuse the certificate. */
  checkServerIdentity?: ((hostname: string, certificate: PeerCertificate) => Error | undefined) | undefined;
  /** Server: whether to ask for the client's certificate. Default false. */
  requestCert?: boolean | undefined;
  /** Server: picks the certificates and the trust for the name that a client asks for. Undefined keeps the default. */
  selectContext?: ((servername: string) => TlsContext | undefined | PromiseLike<TlsContext | undefined>) | undefined;
}

export const HANDSHAKE_TIMEOUT = 30_000;
const MAX_NAME = 255;

const checkContext: Rule = (value, name) => {
  if (!(value instanceof TlsContext)) throw mustBe(name, 'a TlsContext', value);
};

const checkName: Rule = (value, name) => {
  ofType('string')(value, name);
  if (Buffer.byteLength(value as string) > MAX_NAME) throw rangeError(`${name} must be at most ${MAX_NAME} bytes long`);
};

export const tlsRules: Rules<TlsOptions> = {
  ...contextRules,
  context: checkContext,
  ALPNProtocols: checkProtocols,
  rejectUnauthorized: ofType('boolean'),
  handshakeTimeout: duration,
  requireCloseNotify: ofType('boolean'),
  servername: checkName,
  host: checkName,
  session: checkBytes,
  checkServerIdentity: ofType('function'),
  requestCert: ofType('boolean'),
  selectContext: ofType('function'),
};

export const checkTlsOptions: Rule = (value, name) => {
  if (typeof value !== 'object') throw mustBe(name, 'an object of TLS options', value);
  checkOptions(value as TlsOptions, tlsRules);
};

/** Which name a client asks for, and which one it verifies, as in node:tls. */
export function namesFor(options: Pick<TlsOptions, 'host' | 'servername'>, dialled: string | undefined): Names {
  const host = options.host ?? dialled;
  const asked = options.servername ?? host;
  return { servername: asked && isIP(asked) === 0 ? asked : undefined, identity: asked || host || 'localhost' };
}

interface Names {
  readonly servername: string | undefined;
  readonly identity: string;
}

/** One side's options, checked and with defaults. A server's connections share one. */
export class TlsPolicy {
  readonly context: TlsContext;
  readonly protocols: Buffer;
  /** Whether the peer's certificate is asked for. */
  readonly verifies: boolean;
  readonly rejectUnauthorized: boolean;
  readonly requireCloseNotify: boolean;
  readonly handshakeTimeout: number;
  readonly names: Names;
  /** Whether `BUFDUPLEX_TLS` keeps TLS out of the addon. */
  readonly prefersNode: boolean = process.env.BUFDUPLEX_TLS === 'node';
  readonly session: Buffer | undefined;
  readonly checkServerIdentity: TlsOptions['checkServerIdentity'];
  readonly selectContext: TlsOptions['selectContext'];

  /** `options` have the right types. Throws if they do not go together, or like `TlsContext`. */
  constructor(
    options: TlsOptions,
    readonly isServer: boolean,
    dialled?: string,
  ) {
    const { session, checkServerIdentity, selectContext } = options;
    const credentials = pick<TlsContextOptions>(options, contextRules);
    const [extra] = Object.entries(credentials).find(([, value]) => value !== undefined) ?? [];
    if (options.context !== undefined && extra !== undefined) {
      throw typeError(`Option "${extra}" does not go with "context": give it to the TlsContext`);
    }
    this.context = options.context ?? new TlsContext(credentials);
    if (isServer && !hasIdentity(this.context.credentials) && selectContext === undefined) {
      throw typeError('A TLS server needs the options "key" and "cert", or "pfx" or "selectContext"');
    }
    this.session = isServer ? undefined : session && copyOf(session);
    this.checkServerIdentity = checkServerIdentity;
    this.selectContext = isServer ? selectContext : undefined;
    this.protocols = encodeProtocols(options.ALPNProtocols);
    this.verifies = !isServer || options.requestCert === true;
    this.rejectUnauthorized = this.verifies && options.rejectUnauthorized !== false;
    this.requireCloseNotify = options.requireCloseNotify ?? true;
    this.handshakeTimeout = options.handshakeTimeout ?? HANDSHAKE_TIMEOUT;
    this.names = namesFor(options, dialled);
  }

  /** Undefined keeps the default. */
  async select(servername: string): Promise<Credentials | undefined> {
    const { selectContext } = this;
    const context = (await selectContext?.(servername)) ?? undefined;
    if (context === undefined) return undefined;
    checkContext(context, 'The result of selectContext');
    if (!hasIdentity(context.credentials)) throw typeError('The context that selectContext gave has no certificate');
    return context.credentials;
  }
}
