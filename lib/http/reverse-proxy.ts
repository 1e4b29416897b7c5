import type { URL } from 'node:url';

import { EMPTY } from '../bytes/ring';
import { attempt, RESOLVED, type WaitOptions } from '../cancel';
import { codedError, codeOf, ignore, typeError } from '../errors';
import { relay } from '../relay/relay';
import { checkTlsOptions, type TlsOptions } from '../tls/policy';
import { checkOptions, mustBe, ofType, show, type Rules } from '../validate';
import { HttpBody } from './body';
import { isClientsFault } from './errors';
import type { Answer, Exchange } from './exchange';
import { factsOf, forwardedHeaders, isForwardingField, type ClientFacts } from './forwarded';
import type { RequestHandler } from './handler';
import type { ResponseHead } from './head';
import type { HttpHeaders } from './headers';
import type { HttpRequest } from './incoming';
import { HttpConnectionPool, poolRules, type HttpPoolOptions } from './pool';
import { checkRequestLine, frameRequest, prepareRequest, type OutgoingRequest } from './request';
import { plainResponse, usualReason } from './response';
import type { HttpServerConnection } from './server';
import { connector, parseUpstream, targetFor, type Upstream } from './upstream';

/** The head of a request on its way to the upstream, to be edited in place. */
export interface ForwardedRequest {
  method: string;
  target: string;
  readonly headers: HttpHeaders;
}

/** The head of a response on its way to the client, to be edited in place. */
export interface ForwardedResponse {
  status: number;
  /** Unless it is edited too, a new status gets its usual phrase. */
  reason: string;
  readonly headers: HttpHeaders;
}

/** Besides its own, a proxy takes the options of its pool. By default `maxPerOrigin` sets no limit. */
export interface ReverseProxyOptions extends Omit<HttpPoolOptions, 'connect'> {
  /** An http: or https: URL, or a function that picks one for each request. Its path goes before the request's. */
  upstream: string | URL | ((request: HttpRequest) => string | URL | PromiseLike<string | URL>);
  /** For an https: upstream. By default its certificate is verified against Node's roots. */
  tls?: TlsOptions | undefined;
  /** Makes the connections, with their TLS, in place of `connect`: for a Unix socket, say. */
  connect?: HttpPoolOptions['connect'] | undefined;
  /** Whether the upstream gets the client's Host, and not its own. Default false. */
  preserveHost?: boolean | undefined;
  /** Whether the client is a proxy whose X-Forwarded-* fields are kept. A function gets its IP address. Default false. */
  trustProxy?: boolean | ((address: string | undefined) => boolean) | undefined;
  /** Edits the head that the upstream gets. It may be async. */
  editRequest?: ((head: ForwardedRequest, request: HttpRequest) => unknown) | undefined;
  /** Edits the head of the upstream's final response. It may be async. */
  editResponse?: ((head: ForwardedResponse, request: HttpRequest) => unknown) | undefined;
  /** Gets each failure of the upstream. By default it becomes a process warning. */
  onError?: ((error: unknown, request: HttpRequest) => unknown) | undefined;
}

/** A request handler that responds by itself. It has a pool, whose idle connections do not keep the process alive. */
export interface ReverseProxy extends RequestHandler, AsyncDisposable {
  /** Closes the pool, and is cancelled as that is. Requests under way fail. */
  close(options?: WaitOptions): Promise<void>;
}

const proxyRules: Rules<ReverseProxyOptions> = {
  upstream: ignore,
  tls: checkTlsOptions,
  ...poolRules,
  preserveHost: ofType('boolean'),
  trustProxy: (value, name) => {
    if (typeof value !== 'boolean' && typeof value !== 'function') throw mustBe(name, 'a boolean or a function', value);
  },
  editRequest: ofType('function'),
  editResponse: ofType('function'),
  onError: ofType('function'),
};

function warn(error: unknown): void {
  process.emitWarning(error instanceof Error ? error : `The upstream failed with ${show(error)}`);
}

/** The client gets its `100 Continue` when its body is first read. If it has gone, the final response finds out. */
function passOnInformational(client: HttpServerConnection, { status, reason, headers }: ResponseHead): void {
  if (status !== 100) client.inform({ status, reason, headers: headers.endToEnd() }).catch(ignore);
}

async function edited(head: ResponseHead, hook: (head: ForwardedResponse) => unknown): Promise<ForwardedResponse> {
  const draft = { status: head.status, reason: head.reason, headers: head.headers };
  await hook(draft);
  const { status, reason, headers } = draft;
  return { status, headers, reason: status !== head.status && reason === head.reason ? usualReason(status) : reason };
}

async function tunnel(exchange: Exchange, client: HttpServerConnection, head: ForwardedResponse): Promise<void> {
  const { status, reason, headers } = head;
  const near = await client.upgrade({ status, reason, headers });
  const far = exchange.takeTunnel();
  if (far === undefined) near.abort();
  else await relay(near, far);
}

async function refuse(client: HttpServerConnection, status: number): Promise<undefined> {
  await client.respond(plainResponse(status));
  return undefined;
}

class Forwarder {
  readonly pool: HttpConnectionPool;
  private readonly upstream: Upstream | Extract<ReverseProxyOptions['upstream'], (request: never) => unknown>;
  private readonly preserveHost: boolean;
  private readonly trustProxy: NonNullable<ReverseProxyOptions['trustProxy']>;
  private readonly editRequest: ReverseProxyOptions['editRequest'];
  private readonly editResponse: ReverseProxyOptions['editResponse'];
  private readonly onError: NonNullable<ReverseProxyOptions['onError']>;

  constructor(options: ReverseProxyOptions) {
    const { upstream, tls, preserveHost, trustProxy, editRequest, editResponse, onError, ...poolOptions } = options;
    if (tls !== undefined && options.connect !== undefined) {
      throw typeError('Option "tls" does not go with "connect": that function has to set TLS up');
    }
    this.upstream = typeof upstream === 'function' ? upstream : parseUpstream(upstream);
    this.preserveHost = preserveHost ?? false;
    this.trustProxy = trustProxy ?? false;
    this.editRequest = editRequest;
    this.editResponse = editResponse;
    this.onError = onError ?? warn;
    this.pool = new HttpConnectionPool({
      ...poolOptions,
      maxPerOrigin: options.maxPerOrigin ?? Infinity,
      connect: options.connect ?? connector(tls),
    });
  }

  async handle(request: HttpRequest, client: HttpServerConnection): Promise<undefined> {
    if (request.method === 'CONNECT') return refuse(client, 501);
    const { pool, editRequest, editResponse } = this;
    const upstream = typeof this.upstream === 'function' ? parseUpstream(await this.upstream(request)) : this.upstream;
    const facts = factsOf(client.wire.conn);
    const trusted = this.trusts(facts);
    const asked: ForwardedRequest = {
      method: request.method,
      target: targetFor(upstream, request.target),
      headers: forwardedHeaders(request, facts, { trusted, preserveHost: this.preserveHost, ownHost: upstream.host }),
    };
    if (editRequest !== undefined) await editRequest(asked, request);
    pool.checkOpen();
    const outgoing = this.frame(asked, request, upstream, trusted);

    let answer: Answer;
    let body: HttpBody | Buffer | undefined;
    try {
      answer = await pool.poolFor(upstream.origin).request(outgoing, {
        signal: client.departure,
        onInformational: (head) => passOnInformational(client, head),
        persistentUpload: true,
      });
      const { exchange, head } = answer;
      body = exchange.takeBody() ?? new HttpBody(exchange.wire, head.headers, await exchange.openBody());
      // An empty body may stand for one that is only described, as after HEAD.
      if (body === EMPTY) body = undefined;
    } catch (error) {
      if (isClientsFault(error) || client.wire.released) throw error;
      this.report(error, request);
      return refuse(client, codeOf(error) === 'ETIMEDOUT' ? 504 : 502);
    }

    const { exchange } = answer;
    const { status, reason, headers } = answer.head;
    if (exchange.upload.state !== 'sent' && status < 300) this.reportCutUpload(exchange, request, client);
    try {
      const head: ResponseHead = { status, reason, version: '1.1', headers: headers.endToEnd() };
      if (status === 101) head.headers.set('Upgrade', headers.get('upgrade'));
      const draft = editResponse && (await edited(head, (response) => editResponse(response, request)));
      let sent: Promise<void>;
      if (status === 101) sent = tunnel(exchange, client, draft ?? head);
      else sent = draft === undefined ? client.passOn(head, body) : client.respond({ ...draft, body });
      if (sent !== RESOLVED) await sent;
    } catch (error) {
      if (!exchange.blamesServerFor(error)) throw error;
      this.report(error, request);
    } finally {
      exchange.abandon();
    }
    return undefined;
  }

  /** Anything but `true`, such as the promise of an async function, trusts nobody. */
  private trusts({ address }: ClientFacts): boolean {
    const verdict: unknown = typeof this.trustProxy === 'function' ? this.trustProxy(address) : this.trustProxy;
    return verdict === true;
  }

  private frame(head: ForwardedRequest, request: HttpRequest, upstream: Upstream, trusted: boolean): OutgoingRequest {
    const { method, target, headers } = head;
    const { body } = request;
    const checksTrailers = !trusted && request.headers.joined('transfer-encoding') !== undefined;
    const trailers = checksTrailers ? () => body.trailers.without(isForwardingField) : undefined;
    const { codings } = this.pool;
    if (this.editRequest !== undefined) {
      return prepareRequest({ method, target, headers, body, trailers }, { host: upstream.host, target }, codings);
    }
    // A handler may have passed on an altered copy of its request.
    checkRequestLine(method, target);
    return frameRequest({ method, target, version: '1.1', headers }, { body, trailers }, codings);
  }

  /** The client has been told of a success, so only the operator can learn that its upload did not arrive. */
  private reportCutUpload({ upload }: Exchange, request: HttpRequest, client: HttpServerConnection): void {
    void upload.sent.then(() => {
      if (upload.state !== 'stopped' || client.wire.released) return;
      const message = 'The upstream answered with a success, but did not take the whole request';
      this.report(codedError('ERR_HTTP_UPLOAD_CUT', message, { cause: upload.error }), request);
    });
  }

  private report(error: unknown, request: HttpRequest): void {
    attempt(() => Promise.resolve(this.onError(error, request))).catch(warn);
  }
}

/**
 * Makes a request handler that forwards each request to `upstream`, and streams both bodies. If the upstream fails
 * before its response, the client gets a 502, or a 504 after a timeout; after that, a response that is cut off. If the
 * client goes, the upstream's connection is aborted. Throws a `TypeError` or `RangeError` that names a bad option.
 */
export function reverseProxy(options: ReverseProxyOptions): ReverseProxy {
  checkOptions(options, proxyRules);
  const proxy = new Forwarder({ ...options });
  const handler: RequestHandler = (request, client) => proxy.handle(request, client);
  const close = (closeOptions?: WaitOptions): Promise<void> => proxy.pool.close(closeOptions);
  return Object.assign(handler, { close, [Symbol.asyncDispose]: () => close() });
}
