import type { Blob } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import type { FileHandle } from 'node:fs/promises';

import { rangeError, typeError } from '../errors';
import { checkOptions, mustBe, ofType, show, toBytes, type Rules } from '../validate';
import { HttpBody } from './body';
import type { Chunks } from './codings';
import { headersRule, HttpHeaders, type HeadersInit } from './headers';
import { CRLF } from './multipart';
import { adoptSource, bodyRule, isContent, releaseSource, typeOf, type BodyInit } from './source';
import { isToken } from './syntax';

export interface PartInit {
  /** The field of a form. It goes into Content-Disposition. */
  name?: string | undefined;
  /** It goes into Content-Disposition, and makes `application/octet-stream` the default Content-Type. */
  filename?: string | undefined;
  headers?: HeadersInit | undefined;
  body: BodyInit;
}

export interface MultipartOptions {
  /** Default `form-data`. */
  subtype?: string | undefined;
  /** Default a random one. */
  boundary?: string | undefined;
}

/** To be spread into a request or a response. */
export interface Multipart {
  /** Holds Content-Type. */
  readonly headers: HttpHeaders;
  /** A `Buffer`, unless a part is streamed. */
  readonly body: Exclude<BodyInit, Blob | FileHandle>;
}

/** RFC 2046 section 5.1.1. */
const BOUNDARY = /^[\w'()+,./:=? -]{0,69}[\w'()+,./:=?-]$/;

const partRules: Rules<PartInit> = {
  name: ofType('string'),
  filename: ofType('string'),
  headers: headersRule,
  body: bodyRule,
};
const multipartRules: Rules<MultipartOptions> = { subtype: ofType('string'), boundary: ofType('string') };

/** UTF-8, with quotes and line breaks percent-encoded as browsers do. Only outside a form is a backslash an escape. */
function parameter(name: string, value: string | undefined, isForm: boolean): string {
  if (value === undefined) return '';
  const escaped = value.replace(/["\r\n]/g, encodeURIComponent).replaceAll('\\', isForm ? '\\' : '\\\\');
  return `; ${name}="${Buffer.from(escaped).toString('latin1')}"`;
}

function headOf(part: PartInit, subtype: string, boundary: string): Buffer {
  checkOptions(part, partRules);
  bodyRule((part as PartInit | undefined)?.body, "A part's body");
  const headers = new HttpHeaders(part.headers);
  const isForm = subtype.toLowerCase() === 'form-data';
  const parameters = parameter('name', part.name, isForm) + parameter('filename', part.filename, isForm);
  if (parameters !== '') headers.set('Content-Disposition', (isForm ? 'form-data' : 'attachment') + parameters);
  if (isForm && !headers.has('content-disposition')) throw typeError('A part of a form needs a name');
  if (!headers.has('content-type')) {
    // A part without a type is text/plain (RFC 7578 section 4.4), which some parsers take for a field and not a file.
    const fallback = part.filename === undefined ? undefined : 'application/octet-stream';
    headers.append('Content-Type', typeOf(part.body) ?? fallback);
  }
  if (isContent(part.body) && Buffer.concat([CRLF, toBytes(part.body, 'The body')]).includes(`\r\n--${boundary}`)) {
    throw rangeError(`A part holds the boundary ${show(boundary)}`);
  }
  return Buffer.from(`--${boundary}\r\n${headers.serialize()}`, 'latin1');
}

function streamOf(pieces: readonly BodyInit[]): Chunks & { destroy(): void } {
  const sources = pieces.map((piece) => {
    if (isContent(piece)) return [piece];
    // A part has no content codings, so another message's body goes in decoded.
    return piece instanceof HttpBody ? piece : adoptSource(piece);
  });
  return {
    async *[Symbol.asyncIterator]() {
      for (const source of sources) yield* source;
    },
    destroy: () => sources.forEach(releaseSource),
  };
}

/** Builds a multipart body of any subtype. Throws a `TypeError` or `RangeError` for a part that cannot be sent. */
export function buildMultipart(parts: readonly PartInit[], options?: MultipartOptions): Multipart {
  checkOptions(options, multipartRules);
  const given: unknown = parts;
  if (!Array.isArray(given)) throw mustBe('The parts', 'an array', given);
  const { subtype = 'form-data', boundary = randomUUID() } = options ?? {};
  if (!isToken(subtype)) throw mustBe('Option "subtype"', 'a token', subtype);
  if (!BOUNDARY.test(boundary)) throw mustBe('Option "boundary"', '1 to 70 characters that RFC 2046 allows', boundary);
  const pieces = [
    ...parts.flatMap((part) => [headOf(part, subtype, boundary), part.body, CRLF]),
    `--${boundary}--\r\n`,
  ];
  const quoted = isToken(boundary) ? boundary : `"${boundary}"`;
  return {
    headers: new HttpHeaders({ 'Content-Type': `multipart/${subtype}; boundary=${quoted}` }),
    body: pieces.every(isContent) ? Buffer.concat(pieces.map((piece) => toBytes(piece, 'The body'))) : streamOf(pieces),
  };
}
