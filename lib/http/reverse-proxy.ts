import type { URL } from 'node:url';

import { attempt, type WaitOptions } from '../cancel';
import { codedError, codeOf, ignore } from '../errors';
import { relay } from '../relay/relay';
import { connect } from '../socket/connect';
import { checkOptions, mustBe, ofType, show, type Rules } from '../validate';
import { HttpBody } from './body';
import { isClientsFault } from './errors';
import type { Answer, Exchange } from './exchange';
import { addForwardingFields, factsOf, isForwardingField, type ClientFacts } from './forwarded';
import type { RequestHandler } from './handler';
import type { ResponseHead } from './head';
import type { HttpHeaders } from './headers';
import type { HttpRequest } from './incoming';
import { HttpConnectionPool, poolRules, type HttpPoolOptions } from './pool';
import { frameRequest, prepareRequest, type OutgoingRequest } from './request';
import { plainResponse, usualReason, type HttpResponseInit } from './response';
import type { HttpServerConnection } from './server';
import { authorityOf } from './syntax';
import { parseUpstream, targetFor, type Upstream } from './upstream';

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
  /** Makes the connections in place of `connect`, as for a Unix socket. */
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

/** A request handler with a pool of its own, whose idle connections do not keep the process alive. */
export interface ReverseProxy extends RequestHandler, AsyncDisposable {
  /** Closes the pool, and is cancelled as that is. Requests under way fail. */
  close(options?: WaitOptions): Promise<void>;
}

const proxyRules: Rules<ReverseProxyOptions> = {
  upstream: ignore,
  ...poolRules,
  preserveHost: ofType('boolean'),
  trustProxy: (value, name) => {
    if (typeof value !== 'boolean' && typeof value !== 'function') throw mustBe(name, 'a boolean or a function', value);
  },
  editRequest: ofType('function'),
  editResponse: ofType('function'),
  onError: ofType('function'),
};

/** These would carry further requests to the upstream, out of the proxy's sight. */
const CARRIES_HTTP = /^(?:h2c?|http|tls)(?:\/|$)/;

function warn(error: unknown): void {
  process.emitWarning(error instanceof Error ? error : `The upstream failed with ${show(error)}`);
}

function offerUpgrade(request: HttpRequest, headers: HttpHeaders): void {
  const protocols = (request.headers.get('upgrade') ?? '').split(/[ \t]*,[ \t]*/);
  const passed = protocols.filter((protocol) => protocol !== '' && !CARRIES_HTTP.test(protocol.toLowerCase()));
  if (passed.length > 0) headers.append('Upgrade', passed.join(', ')).append('Connection', 'Upgrade');
}

/** The client gets its `100 Continue` when its body is first read. If it has gone, the final response finds out. */
function passOnInformational(client: HttpServerConnection, { status, reason, headers }: ResponseHead): void {
  if (status !== 100) client.inform({ status, reason, headers: headers.endToEnd() }).catch(ignore);
}

function isHostField(name: string): boolean {
  return name.length === 4 && name.toLowerCase() === 'host';
}

function isHostOrClaim(name: string): boolean {
  return isHostField(name) || isForwardingField(name);
}

/** Lets `hook` edit the head of `response`, and not its body. */
async function edit(
  response: HttpResponseInit & ForwardedResponse,
  hook: (head: ForwardedResponse) => unknown,
): Promise<void> {
  const { status, reason, headers } = response;
  const head = { status, reason, headers };
  await hook(head);
  response.status = head.status;
  response.reason = head.status !== status && head.reason === reason ? usualReason(head.status) : head.reason;
}

async function tunnel(exchange: Exchange, client: HttpServerConnection, head: ForwardedResponse): Promise<void> {
  const { status, reason, headers } = head;
  const near = await client.upgrade({ status, reason, headers });
  const far = exchange.takeTunnel();
  if (far === undefined) near.abort();
  else await relay(near, far);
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
    const { upstream, preserveHost, trustProxy, editRequest, editResponse, onError, ...poolOptions } = options;
    this.upstream = typeof upstream === 'function' ? upstream : parseUpstream(upstream);
    this.preserveHost = preserveHost ?? false;
    this.trustProxy = trustProxy ?? false;
    this.editRequest = editRequest;
    this.editResponse = editResponse;
    this.onError = onError ?? warn;
    this.pool = new HttpConnectionPool({
      ...poolOptions,
      maxPerOrigin: options.maxPerOrigin ?? Infinity,
      connect: options.connect ?? (({ host, port }, { signal }) => connect({ host, port, signal })),
    });
  }

  async handle(request: HttpRequest, client: HttpServerConnection): Promise<HttpResponseInit | undefined> {
    if (request.method === 'CONNECT') return plainResponse(501);
    const { pool, editRequest, editResponse } = this;
    const upstream = typeof this.upstream === 'function' ? parseUpstream(await this.upstream(request)) : this.upstream;
    const facts = factsOf(client.wire.conn);
    // Anything but `true`, such as the promise of an async function, trusts nobody.
    const trusted =
      (typeof this.trustProxy === 'function' ? (this.trustProxy(facts.address) as unknown) : this.trustProxy) === true;
    const asked = this.headFor(request, upstream, facts, trusted);
    if (editRequest !== undefined) await editRequest(asked, request);
    pool.checkOpen();
    const outgoing = this.frame(asked, request, upstream, trusted);

    let answer: Answer;
    let body: HttpBody | Buffer;
    try {
      answer = await pool.poolFor(upstream.origin).request(outgoing, {
        signal: client.departure,
        onInformational: (head) => passOnInformational(client, head),
        persistentUpload: true,
      });
      const { exchange, head } = answer;
      body = exchange.takeBody() ?? new HttpBody(exchange.wire, head.headers, await exchange.openBody());
    } catch (error) {
      if (isClientsFault(error) || client.wire.released) throw error;
      this.report(error, request);
      return plainResponse(codeOf(error) === 'ETIMEDOUT' ? 504 : 502);
    }

    const { exchange, head } = answer;
    if (exchange.upload.state !== 'sent' && head.status < 300) this.reportCutUpload(exchange, request);
    const response = { status: head.status, reason: head.reason, headers: head.headers.endToEnd(), body };
    try {
      if (head.status === 101) response.headers.set('Upgrade', head.headers.get('upgrade'));
      if (editResponse !== undefined) await edit(response, (edited) => editResponse(edited, request));
      if (head.status === 101) await tunnel(exchange, client, response);
      else if (body instanceof HttpBody) await client.respond(response);
      // An empty body may stand for one that is only described, as after HEAD.
      else return body.length > 0 ? response : { ...response, body: undefined };
    } catch (error) {
      if (!exchange.blamesServerFor(error)) throw error;
      this.report(error, request);
    } finally {
      exchange.abandon();
    }
    return undefined;
  }

  private headFor(request: HttpRequest, upstream: Upstream, facts: ClientFacts, trusted: boolean): ForwardedRequest {
    const { method, target, version } = request;
    // An absolute target overrides Host (RFC 9112 section 3.2.2).
    const host = (target[0] === '/' ? undefined : authorityOf(method, target)) ?? request.headers.joined('host');
    const headers = request.headers.endToEnd().without(trusted ? isHostField : isHostOrClaim);
    headers.addFirst('Host', this.preserveHost && host ? host : upstream.host);
    headers.add('Via', version === '1.1' ? '1.1 bufduplex' : '1.0 bufduplex');
    if (version === '1.0') headers.delete('expect');
    addForwardingFields(headers, facts, host);
    if (request.wantsUpgrade) offerUpgrade(request, headers);
    return { method, target: targetFor(upstream, target), headers };
  }

  private frame(head: ForwardedRequest, request: HttpRequest, upstream: Upstream, trusted: boolean): OutgoingRequest {
    const { method, target, headers } = head;
    const { body } = request;
    const checksTrailers = !trusted && request.headers.joined('transfer-encoding') !== undefined;
    const trailers = checksTrailers ? () => body.trailers.without(isForwardingField) : undefined;
    const { codings } = this.pool;
    if (this.editRequest === undefined) {
      return frameRequest({ method, target, version: '1.1', headers }, { body, trailers }, codings);
    }
    return prepareRequest({ method, target, headers, body, trailers }, { host: upstream.host, target }, codings);
  }

  /** The client has been told of a success, so only the operator can learn that its upload did not arrive. */
  private reportCutUpload({ upload }: Exchange, request: HttpRequest): void {
    void upload.sent.then(() => {
      if (upload.state !== 'stopped') return;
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
