import { STATUS_CODES } from 'node:http';

import { typeError } from '../errors';
import { setTimeout } from '../time/timers';
import { checkInteger, checkOptions, mustBe, ofType, type Rules } from '../validate';
import type { Codings } from './codings';
import { HttpError } from './errors';
import { statusForbidsBody, type RequestHead, type ResponseHead } from './head';
import { headersRule, HttpHeaders, type HeadersInit } from './headers';
import { messageRules, Outgoing, type BodyMode, type MessageInit } from './outgoing';
import { isEmpty } from './source';
import { isFieldText, isPrintable } from './syntax';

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

function headOf(init: HttpHeadInit, status: number): ResponseHead {
  const reason = init.reason ?? STATUS_CODES[status] ?? '';
  const headers = new HttpHeaders(init.headers);
  if (init.reason !== undefined) headers.ascii &&= isPrintable(reason);
  return { status, reason, version: '1.1', headers };
}

function modeOf(request: RequestHead | undefined, status: number): BodyMode {
  if (status === 204) return 'none';
  if (status === 304 || request?.method === 'HEAD') return 'described';
  return request?.version === '1.0' ? 'unchunked' : 'chunked';
}

export function serializeHead({ status, reason, headers }: ResponseHead): string {
  const line = status === 200 && reason === 'OK' ? 'HTTP/1.1 200 OK\r\n' : `HTTP/1.1 ${status} ${reason}\r\n`;
  return line + headers.serialize();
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
  const head = headOf(init, init.status ?? 200);
  const { status, headers } = head;
  if (request?.method === 'CONNECT' && status < 300) throw typeError('To accept a CONNECT request, call upgrade()');
  if (statusForbidsBody(status) && !isEmpty(init.body)) throw typeError(`A ${status} response cannot have a body`);
  if (headers.joined('date') === undefined) headers.fields.push('Date', currentDate());
  const described = status === 304 ? { ...init, body: undefined } : init;
  return { head, message: new Outgoing(headers, described, modeOf(request, status), codings) };
}

/** The last response on a connection. It gives the cause only if that is the client's own fault. */
export function errorResponse(error: unknown): HttpResponseInit {
  const status = error instanceof HttpError ? error.status : 500;
  const text = error instanceof HttpError && error.peer === 'client' ? error.message : STATUS_CODES[status];
  const headers = {
    'Content-Type': 'text/plain; charset=utf-8',
    'X-Content-Type-Options': 'nosniff',
    Connection: 'close',
  };
  return { status, headers, body: `${text ?? ''}\n` };
}
