import { show } from '../validate';
import { malformed, unsupported } from './errors';
import { HttpHeaders } from './headers';
import { isHost, isTarget, isToken, membersOf, trimmed } from './syntax';

export type HttpVersion = '1.0' | '1.1';

export interface RequestHead {
  readonly method: string;
  /** As it was sent: a path with its query, an absolute URL, `host:port` for CONNECT, or `*`. */
  readonly target: string;
  readonly version: HttpVersion;
  readonly headers: HttpHeaders;
}

export interface ResponseHead {
  readonly status: number;
  readonly reason: string;
  readonly version: HttpVersion;
  readonly headers: HttpHeaders;
}

/** Where a body ends: after so many bytes, after its last chunk, or with the connection. */
export type Framing = number | 'chunked' | 'until-close';

export const USUAL_STATUS_LINE = 'HTTP/1.1 200 OK\r\n';

const VERSION = /^HTTP\/\d\.\d$/;
const STATUS_LINE = /^(\S+) ([1-9]\d\d)(?: (.*))?$/;

function parseVersion(text: string): HttpVersion {
  if (text === 'HTTP/1.1') return '1.1';
  if (text === 'HTTP/1.0') return '1.0';
  if (!VERSION.test(text)) throw malformed(`${show(text)} is not an HTTP version`);
  if (text.startsWith('HTTP/1.')) return '1.1';
  throw unsupported(505, `${text} is not supported`);
}

function badFieldLine(line: string): Error {
  if (/^[ \t]/.test(line)) return malformed('A header line is folded, or starts with white space');
  if (!line.includes(':')) return malformed('A header line has no colon');
  const name = line.slice(0, line.indexOf(':'));
  if (isToken(trimmed(name))) return malformed(`Header ${show(trimmed(name))} has white space before its colon`);
  return malformed(`${show(name)} is not a header name`);
}

/** Parses the lines from `offset` on. Here and below, `section` and `ascii` come from a `SectionScanner`. */
function parseFields(section: string, offset: number, ascii: boolean): HttpHeaders {
  const fields: string[] = [];
  for (let start = offset; start < section.length;) {
    const end = section.indexOf('\r', start);
    const colon = section.indexOf(':', start);
    const name = colon < 0 ? '' : section.slice(start, colon);
    if (!isToken(name)) throw badFieldLine(section.slice(start, end));
    fields.push(name, trimmed(section, colon + 1, end));
    start = end + 2;
  }
  return HttpHeaders.received(fields, ascii);
}

/** The name of a field that must not be a trailer, since it could be taken to frame or route the message. */
export function forbiddenTrailer(trailers: HttpHeaders): string | undefined {
  return ['Content-Length', 'Transfer-Encoding', 'Host', 'Connection'].find((name) => trailers.has(name));
}

export function parseTrailers(section: string): HttpHeaders {
  const trailers = parseFields(section, 0, false);
  const forbidden = forbiddenTrailer(trailers);
  if (forbidden !== undefined) throw malformed(`${forbidden} must not be a trailer`);
  return trailers;
}

export function parseRequestHead(section: string, ascii: boolean): RequestHead {
  const end = section.indexOf('\r');
  const first = section.indexOf(' ');
  const second = section.indexOf(' ', first + 1);
  const method = section.slice(0, first);
  if (second < 0 || second > end || !isToken(method)) {
    throw malformed(`${show(section.slice(0, end))} is not a request line`);
  }
  const version = parseVersion(section.slice(second + 1, end));
  const target = section.slice(first + 1, second);
  if (!isTarget(method, target)) throw malformed(`${show(target)} is not a valid target for ${method}`);
  const headers = parseFields(section, end + 2, ascii);
  const host = headers.joined('host');
  if (host === undefined) {
    if (version === '1.1') throw malformed('The Host header is missing');
  } else if (!isHost(host)) {
    // Repeats are joined with a space, which no host has.
    throw malformed(headers.getAll('host').length > 1 ? 'The Host header is repeated' : `${show(host)} is not a host`);
  }
  return { method, target, version, headers };
}

/** RFC 9112 section 5.2: a client reads a fold as a space. One straight after the status line continues no field. */
function parseFoldedFields(section: string, offset: number, ascii: boolean): HttpHeaders {
  try {
    return parseFields(section, offset, ascii);
  } catch {
    return parseFields(section.slice(offset).replace(/\r\n[ \t]+/g, ' '), 0, ascii);
  }
}

export function parseResponseHead(section: string, ascii: boolean): ResponseHead {
  if (section.startsWith(USUAL_STATUS_LINE)) {
    return {
      status: 200,
      reason: 'OK',
      version: '1.1',
      headers: parseFoldedFields(section, USUAL_STATUS_LINE.length, ascii),
    };
  }
  const line = section.slice(0, section.indexOf('\r'));
  const [, version, status, reason = ''] = STATUS_LINE.exec(line) ?? [];
  if (version === undefined) throw malformed(`${show(line)} is not a status line`);
  const headers = parseFoldedFields(section, line.length + 2, ascii);
  return { status: Number(status), reason, version: parseVersion(version), headers };
}

/** What the headers say about framing, by RFC 9112 section 6.3. Whatever two parsers could read two ways is refused. */
function declaredFraming({ version, headers }: RequestHead | ResponseHead): Framing | undefined {
  const length = headers.contentLength;
  const value = headers.joined('transfer-encoding');
  if (value === undefined) return length;
  if (length !== undefined) throw malformed('The message has both Content-Length and Transfer-Encoding');
  if (version === '1.0') throw malformed('An HTTP/1.0 message has Transfer-Encoding');
  const codings = membersOf(value);
  if (!codings.every(isToken)) throw malformed(`Transfer-Encoding is not a list of codings: ${show(value)}`);
  if (codings.slice(0, -1).includes('chunked')) throw malformed('Transfer-Encoding has a coding after chunked');
  return codings.at(-1) === 'chunked' ? 'chunked' : 'until-close';
}

export function requestFraming(head: RequestHead): Framing {
  const framing = declaredFraming(head) ?? 0;
  if (framing === 'until-close') throw malformed("A request's Transfer-Encoding must end with chunked");
  if (framing !== 0 && head.method === 'CONNECT') throw malformed('A CONNECT request must not have a body');
  return framing;
}

/** Whether the connection stops carrying HTTP after a response with this status. */
export function opensTunnel(method: string, status: number): boolean {
  return status === 101 || (method === 'CONNECT' && status >= 200 && status < 300);
}

export function statusForbidsBody(status: number): boolean {
  return status < 200 || status === 204 || status === 304;
}

export function responseFraming(head: ResponseHead, method: string): Framing {
  if (opensTunnel(method, head.status)) return 0;
  const framing = declaredFraming(head) ?? 'until-close';
  return method === 'HEAD' || statusForbidsBody(head.status) ? 0 : framing;
}

/** Whether a message lets the connection carry another. */
export function keepsAlive(version: HttpVersion, headers: HttpHeaders): boolean {
  const value = headers.joined('connection');
  if (value === undefined) return version === '1.1';
  if (value === 'keep-alive') return true;
  const options = membersOf(value);
  return !options.includes('close') && (version === '1.1' || options.includes('keep-alive'));
}

/** For how many milliseconds the server says that it keeps an idle connection. */
export function keepAliveHint(headers: HttpHeaders): number | undefined {
  const value = headers.joined('keep-alive');
  const seconds = value === undefined ? undefined : /(?:^|[,;])[ \t]*timeout[ \t]*=[ \t]*"?(\d+)/i.exec(value)?.[1];
  return seconds === undefined ? undefined : 1000 * Number(seconds);
}

export function asksToUpgrade({ version, headers }: RequestHead): boolean {
  return headers.joined('upgrade') !== undefined && version === '1.1' && headers.list('connection').includes('upgrade');
}
