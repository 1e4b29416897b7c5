import { STATUS_CODES } from 'node:http';

import { typeError } from '../errors';
import { setTimeout } from '../time/timers';
import { checkInteger, checkOptions, mustBe, ofType, type Rules } from '../validate';
import type { Codings } from './codings';
import { HttpError, isClientsFault } from './errors';
import { statusForbidsBody, USUAL_STATUS_LINE, type RequestHead, type ResponseHead } from './head';
import { headersRule, HttpHeaders, type HeadersInit } from './headers';
import { messageRules, Outgoing, type BodyMode, type MessageInit } from './outgoing';
import { isEmpty } from './source';
import { headData, isFieldText, isPrintable } from './syntax';

/** The head of a response that has no body: an informational one, or one that opens a tunnel. */
export interface HttpHeadInit {
  status?: number | undefined;
  /** Default the usual phrase for the status. */
  reason?: string | undefined;
  headers?: HeadersInit | undefined;
}

/** A response to send. */
export interface HttpResponseInit extends MessageInit {
  /** 200 to 999. Default 200. */
  status?: number | undefined;
  /** Default the usual phrase for the status. */
  reason?: string | undefined;
}

export interface OutgoingResponse {
  readonly head: ResponseHead;
  readonly message: Outgoing;
}

const headRules: Rules<HttpHeadInit> = {
  status: (value, name) => checkInteger(value, name, 100, 999),
  reason: (value, name) => {
    ofType('string')(value, name);
    if (!isFieldText(value as string)) throw mustBe(name, 'free of CR, LF, NUL and other control characters', value);
  },
  headers: headersRule,
};

const responseRules: Rules<HttpResponseInit> = {
  ...headRules,
  ...messageRules,
  status: (value, name) => checkInteger(value, name, 200, 999),
};

let date: string | undefined;

/** A timer, not the clock, says when the second is over: reading the clock for each response is measurably slower. */
function currentDate(): string {
  if (date === undefined) {
    const now = new Date();
    date = now.toUTCString();
    setTimeout(() => (date = undefined), 1000 - now.getMilliseconds()).unref();
  }
  return date;
}

export function usualReason(status: number): string {
  return STATUS_CODES[status] ?? '';
}

function headOf(init: HttpHeadInit, status: number): ResponseHead {
  const reason = init.reason ?? usualReason(status);
  return { status, reason, version: '1.1', headers: new HttpHeaders(init.headers) };
}

function modeOf(request: RequestHead | undefined, status: number): BodyMode {
  if (status === 204) return 'none';
  if (status === 304 || request?.method === 'HEAD') return 'described';
  return request?.version === '1.0' ? 'unchunked' : 'chunked';
}

export function encodeHead({ status, reason, headers }: ResponseHead): string | Buffer {
  if (status === 200 && reason === 'OK') return headers.encode(USUAL_STATUS_LINE);
  const line = `HTTP/1.1 ${status} ${reason}\r\n`;
  return isPrintable(reason) ? headers.encode(line) : headData(line + headers.serialize());
}

export function prepareBareHead(init: HttpHeadInit = {}, defaultStatus: number): ResponseHead {
  checkOptions(init, headRules);
  const head = headOf(init, init.status ?? defaultStatus);
  head.headers.delete('content-length').delete('transfer-encoding');
  return head;
}

/** `request` is undefined if it could not be parsed. */
export function prepareResponse(
  init: HttpResponseInit = {},
  request: RequestHead | undefined,
  codings: Codings,
): OutgoingResponse {
  checkOptions(init, responseRules);
  return frameResponse(headOf(init, init.status ?? 200), init, request, codings);
}

/** `head` has been checked, and its headers are completed here. */
export function frameResponse(
  head: ResponseHead,
  init: MessageInit,
  request: RequestHead | undefined,
  codings: Codings,
): OutgoingResponse {
  const { status, headers } = head;
  if (request?.method === 'CONNECT' && status < 300) throw typeError('To accept a CONNECT request, call upgrade()');
  if (statusForbidsBody(status) && !isEmpty(init.body)) throw typeError(`A ${status} response cannot have a body`);
  if (headers.joined('date') === undefined) headers.add('Date', currentDate());
  const described = status === 304 ? { ...init, body: undefined } : init;
  return { head, message: new Outgoing(headers, described, modeOf(request, status), codings) };
}

/** A response whose body is `text`, by default the status's usual phrase. */
export function plainResponse(
  status: number,
  text: string = usualReason(status),
): HttpResponseInit & { headers: HttpHeaders } {
  const headers = new HttpHeaders({ 'Content-Type': 'text/plain; charset=utf-8', 'X-Content-Type-Options': 'nosniff' });
  return { status, headers, body: `${text}\n` };
}

/** The last response on a connection. It gives the cause only if that is the client's own fault. */
export function errorResponse(error: unknown): HttpResponseInit {
  const text = isClientsFault(error) ? error.message : undefined;
  const response = plainResponse(error instanceof HttpError ? error.status : 500, text);
  response.headers.add('Connection', 'close');
  return response;
}
