import { Agent as NodeHttpsAgent, type RequestOptions } from 'node:https';

import { typeError } from '../errors';
import type { TlsSocket } from '../socket/tls-socket';
import { TlsContext } from '../tls/context';
import { contextRules, type TlsContextOptions } from '../tls/options';
import { tlsRules, type TlsOptions } from '../tls/policy';
import { checkOptions, defined, limit, pick, type Rules } from '../validate';
import { agentRules, connectTo, type AgentOptions, type Target } from './agent';
import type { SocketStream } from './socket-stream';

type ClientTlsOptions = Omit<TlsOptions, 'host' | 'requestCert' | 'selectContext' | 'session'>;

/** Options of `HttpsAgent`: those of `Agent`, and a client's TLS options. */
export interface HttpsAgentOptions extends AgentOptions, ClientTlsOptions {
  /** For how many origins a TLS session is kept to resume; 0 for none. Default 100. */
  maxCachedSessions?: number | undefined;
}

const NOT_FOR_AN_AGENT = ['host', 'requestCert', 'selectContext', 'session'];

const httpsAgentRules = {
  ...agentRules,
  ...Object.fromEntries(Object.entries(tlsRules).filter(([name]) => !NOT_FOR_AN_AGENT.includes(name))),
  maxCachedSessions: limit(0),
} as Rules<HttpsAgentOptions>;

/** Options of node:tls that a request may carry. Ignoring one could weaken what its author asked for. */
const UNSUPPORTED = [
  ...['secureContext', 'secureProtocol', 'secureOptions', 'sigalgs', 'minDHSize', 'pskCallback'],
  ...['clientCertEngine', 'privateKeyEngine', 'requestOCSP'],
];

type SecureTarget = Target & TlsOptions & { _agentKey?: string };

/** A pool's name must not change while it has connections, so it cannot come from what a context holds. */
const contextNumbers = new WeakMap<TlsContext, number>();
let contextsSeen = 0;

/**
 * `Agent` for `https:` and `wss:`. It resumes TLS sessions. A request may give TLS options of its own, and one that
 * only node:tls has fails that request with a `TypeError`.
 */
export class HttpsAgent extends NodeHttpsAgent {
  /** For each origin, oldest first. A session may arrive some time after its handshake, so it is asked for late. */
  readonly #sessions = new Map<string | undefined, () => Buffer | undefined>();
  readonly #maxCachedSessions: number;
  readonly #credentials: TlsContextOptions;
  readonly #context: TlsContext;

  /** @throws `TypeError` or `RangeError` for an unknown or ill-typed option, and like `TlsContext`. */
  constructor(options?: HttpsAgentOptions) {
    checkOptions(options, httpsAgentRules);
    const given = defined(options ?? {});
    super({ keepAlive: true, ...(given as object) });
    this.#maxCachedSessions = given.maxCachedSessions ?? 100;
    this.#credentials = pick<TlsContextOptions>(given, contextRules);
    this.#context = new TlsContext(this.#credentials);
  }

  /** @internal Node keeps connections apart by the TLS options that it knows, and `context` is not among them. */
  override getName(options?: RequestOptions & Pick<TlsOptions, 'context'>): string {
    const context = options?.context;
    if (!(context instanceof TlsContext)) return super.getName(options);
    if (!contextNumbers.has(context)) contextNumbers.set(context, ++contextsSeen);
    return `${super.getName(options)}:context ${String(contextNumbers.get(context))}`;
  }

  /** @internal */
  override createConnection(
    target: object,
    onFailure?: (error: Error, stream: never) => void,
  ): SocketStream | undefined {
    try {
      return this.#connect(target);
    } catch (error) {
      if (onFailure === undefined) throw error;
      onFailure(error as Error, undefined as never);
      return undefined;
    }
  }

  #connect(target: SecureTarget): SocketStream {
    const origin = target._agentKey;
    const session = target.session ?? this.#sessions.get(origin)?.();
    const stream = connectTo(target, { ...this.#tlsOptionsFor(target), session });
    return stream.once('connect', () => {
      const socket = stream._handle?.socket as TlsSocket | undefined;
      this.#sessions.delete(origin);
      this.#sessions.set(origin, () => socket?.session ?? (session && Buffer.from(session)));
      if (this.#sessions.size > this.#maxCachedSessions) this.#sessions.delete(this.#sessions.keys().next().value);
    });
  }

  /** Parsing credentials is slow, so the agent's context serves unless the request adds to them. */
  #tlsOptionsFor(target: SecureTarget): TlsOptions {
    const unsupported = UNSUPPORTED.find((name) => Reflect.get(target, name) !== undefined);
    if (unsupported !== undefined) throw typeError(`HttpsAgent does not support the option "${unsupported}"`);
    const tls = defined(pick<TlsOptions>(target, tlsRules));
    const credentials = Object.keys(tls).filter((name) => name in contextRules);
    if (tls.context !== undefined || credentials.some((name) => !(name in this.#credentials))) return tls;
    for (const name of credentials) Reflect.deleteProperty(tls, name);
    return { ...tls, context: this.#context };
  }
}
