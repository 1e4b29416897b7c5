import { typeError } from '../errors';
import { checkOptions, mustBe, ofType, show, type Rules } from '../validate';
import type { Codings } from './codings';
import type { RequestHead } from './head';
import { HttpHeaders } from './headers';
import { messageRules, Outgoing, type MessageInit } from './outgoing';
import { isEmpty } from './source';
import { authorityOf, isHost, isTarget, isToken } from './syntax';

/** A request to send. */
export interface HttpRequestInit extends MessageInit {
  /** Sent as it is spelled. Default `GET`. */
  method?: string | undefined;
  /** A percent-encoded path with its query, an absolute URL for a proxy, `host:port` for CONNECT, or `*`. Default `/`. */
  target?: string | undefined;
}

export interface OutgoingRequest {
  readonly head: RequestHead;
  readonly message: Outgoing;
}

const requestRules: Rules<HttpRequestInit> = { method: ofType('string'), target: ofType('string'), ...messageRules };
const METHODS_WITH_CONTENT = new Set(['POST', 'PUT', 'PATCH']);

export function checkRequestLine(method: string, target: string): void {
  if (!isToken(method)) throw mustBe('The method', 'a token', method);
  if (isTarget(method, target)) return;
  const form = method === 'CONNECT' ? 'host:port' : 'a path or an absolute URL';
  throw mustBe('The target', `${form}, with spaces, CR, LF, NUL and all but visible ASCII percent-encoded`, target);
}

/** `defaults` give the target, and the host if neither the headers nor the target name one. */
export function prepareRequest(
  init: HttpRequestInit = {},
  defaults: { readonly host: string | undefined; readonly target: string },
  codings: Codings,
): OutgoingRequest {
  checkOptions(init, requestRules);
  const { method = 'GET', target = defaults.target } = init;
  checkRequestLine(method, target);
  const given = new HttpHeaders(init.headers);
  const host = given.joined('host') ?? authorityOf(method, target) ?? defaults.host;
  if (host === undefined) throw typeError('The request needs a Host header, or the connection a "host" option');
  if (!isHost(host)) throw typeError(`The request needs one valid Host, not ${show(host)}`);
  const headers = given.has('host') ? given : given.without(() => false, host);
  if (headers.has('upgrade') && !headers.list('connection').includes('upgrade')) {
    headers.append('Connection', 'Upgrade');
  }
  if (method === 'CONNECT' && !isEmpty(init.body)) {
    throw typeError('A CONNECT request cannot have a body');
  }
  return frameRequest({ method, target, version: '1.1', headers }, init, codings);
}

/** `head` has been checked, and its headers are completed here. */
export function frameRequest(head: RequestHead, init: MessageInit, codings: Codings): OutgoingRequest {
  const mode = head.method === 'CONNECT' ? 'none' : METHODS_WITH_CONTENT.has(head.method) ? 'chunked' : 'optional';
  return { head, message: new Outgoing(head.headers, init, mode, codings) };
}
