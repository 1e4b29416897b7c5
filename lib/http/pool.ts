import { URL } from 'node:url';

import { abortable, onAbort, signalOf, waitRules, type WaitOptions } from '../cancel';
import { closedError, typeError } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { checkOptions, duration, limit, mustBe, ofType, type Rules } from '../validate';
import { clientRules, HttpConnection, type HttpClientOptions } from './client';
import { HttpResponse } from './client-response';
import { withBuiltIn, type Codings } from './codings';
import { requestOptionRules, type RequestOptions } from './exchange';
import { OriginPool } from './origin-pool';
import { prepareRequest, type HttpRequestInit } from './request';

/** Where a pool needs a connection to. */
export interface Origin {
  readonly protocol: 'http:' | 'https:';
  /** A name or an address, without brackets. */
  readonly host: string;
  readonly port: number;
}

export interface HttpPoolOptions extends HttpClientOptions {
  /** Makes a connection, with TLS if the protocol calls for it. The signal aborts when it is no longer wanted. */
  connect: (origin: Origin, options: { signal: AbortSignal }) => Promise<BufDuplexer> | BufDuplexer;
  /** Connections to one origin. Further requests wait, first come, first served. Default 64. */
  maxPerOrigin?: number | undefined;
  /** How long an unused connection is kept. Default 30 s. */
  idleTimeout?: number | undefined;
}

/** A pool's requests that have a connection or are making one, its unused connections, and its requests in line. */
export interface PoolStats {
  active: number;
  idle: number;
  waiting: number;
}

/** @internal */
export const poolRules: Rules<HttpPoolOptions> = {
  connect: ofType('function'),
  maxPerOrigin: limit(1),
  idleTimeout: duration,
  ...clientRules,
};

/** @internal */
export function parseUrl(given: string | URL, name: string): URL {
  const text = given instanceof URL ? given.href : given;
  // The URL parser would drop line breaks and tabs without a word.
  const url = typeof text === 'string' && !/[\0\t\r\n]/.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== 'http:' && url?.protocol !== 'https:') throw mustBe(name, 'an http: or https: URL', given);
  if (url.username !== '' || url.password !== '') {
    throw typeError(`${name} must not hold credentials: send an Authorization header`);
  }
  return url;
}

function originOf({ protocol, hostname, port }: URL): Origin {
  const host = hostname.startsWith('[') ? hostname.slice(1, -1) : hostname;
  const secure = protocol === 'https:';
  return { protocol: secure ? 'https:' : 'http:', host, port: Number(port || (secure ? 443 : 80)) };
}

/** Keeps connections for reuse, by origin. Idle ones do not keep the process alive. */
export class HttpConnectionPool implements AsyncDisposable {
  private readonly origins = new Map<string, OriginPool>();
  private readonly options: HttpPoolOptions;
  /** @internal */
  readonly codings: Codings;
  private isClosed = false;

  constructor(options: HttpPoolOptions) {
    checkOptions(options, poolRules);
    poolRules.connect((options as HttpPoolOptions | undefined)?.connect, 'Option "connect"');
    this.options = { ...options };
    this.codings = withBuiltIn(options.codings);
  }

  /**
   * Like `HttpConnection.request`. The URL gives the origin, and the defaults for Host and the target. If a reused
   * connection ends before a byte of the response, an idempotent request whose body is not a stream is sent once
   * more, on a new one. Cancelling gives up the place in line, or aborts the connection.
   */
  async request(url: string | URL, init?: HttpRequestInit, options?: RequestOptions): Promise<HttpResponse> {
    signalOf(options, requestOptionRules);
    this.checkOpen();
    const parsed = parseUrl(url, 'The URL');
    const request = prepareRequest(init, { host: parsed.host, target: parsed.pathname + parsed.search }, this.codings);
    return HttpResponse.open(await this.poolFor(parsed.origin).request(request, options));
  }

  /** Counts over all origins. */
  stats(): PoolStats {
    const total = { active: 0, idle: 0, waiting: 0 };
    for (const { counts } of this.origins.values()) {
      for (const name of ['active', 'idle', 'waiting'] as const) total[name] += counts[name];
    }
    return total;
  }

  /** Closes every connection, also those in use. Requests and unread bodies fail with `ERR_CLOSED`. Cancelling aborts. */
  async close(options?: WaitOptions): Promise<void> {
    checkOptions(options, waitRules);
    const signal = options?.signal;
    this.isClosed = true;
    const closing = Promise.all([...this.origins.values()].map((origin) => origin.close()));
    if (signal?.aborted === true) this.abort(signal.reason);
    await abortable(closing, signal).finally(onAbort(signal, (reason) => this.abort(reason)));
  }

  /** Like `close`, but resets the connections at once. */
  abort(reason?: unknown): void {
    this.isClosed = true;
    for (const origin of this.origins.values()) origin.abort(reason ?? closedError('The pool was aborted'));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal */
  checkOpen(): void {
    if (this.isClosed) throw closedError('The pool is closed');
  }

  /** @internal `key` is the `origin` of a URL. */
  poolFor(key: string): OriginPool {
    const known = this.origins.get(key);
    if (known !== undefined) return known;
    const { connect, maxPerOrigin = 64, idleTimeout = 30_000, ...clientOptions } = this.options;
    const pool: OriginPool = new OriginPool({
      maxConnections: maxPerOrigin,
      idleTimeout,
      connect: async (signal) => new HttpConnection(await connect(originOf(new URL(key)), { signal }), clientOptions),
      onEmpty: () => {
        if (this.origins.get(key) === pool) this.origins.delete(key);
      },
    });
    this.origins.set(key, pool);
    return pool;
  }
}
