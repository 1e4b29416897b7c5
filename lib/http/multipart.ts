import { isUtf8 } from 'node:buffer';
import { once } from 'node:events';
import type { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';

import { Dicer } from '@fastify/busboy';

import { EMPTY } from '../bytes/ring';
import { checkOptions, show } from '../validate';
import { decodeText, knownCharset } from './charset';
import { blame, malformed, tooLarge, unsupported, type Peer } from './errors';
import { HttpHeaders } from './headers';
import { parseMediaType, TOKEN, trimmed } from './syntax';

/** Wider than RFC 2046, which real clients do not keep to. */
const BOUNDARY = /^[ -~]{0,255}[!-~]$/;

export const CRLF: Buffer = Buffer.from('\r\n');

const MAX_PART_HEAD = 16 << 10;
/** What follows a boundary: padding, field lines that may be folded, and an empty line. */
const PART_HEAD = new RegExp(`^([ \\t]*)(?:\\r\\n${TOKEN}:(?:[\\t -~\\x80-\\xff]|\\r\\n[ \\t])*)*\\r\\n\\r\\n`);
const EXTENDED_VALUE = /^([\w-]+)'[\w-]*'(.*)$/;

function unescaped(text: string, escapes: RegExp): Buffer {
  return Buffer.from(
    text.replace(escapes, (escape) => String.fromCharCode(parseInt(escape.slice(1), 16))),
    'latin1',
  );
}

/**
 * Escapes the backslashes that stand for themselves. In a form that is all of them, as browsers write it, except one
 * before a quote that does not end the value. Elsewhere it is those before neither a quote nor another backslash.
 */
function withBackslashesEscaped(disposition: string): string {
  if (/^form-data\b/i.test(disposition)) return disposition.replace(/\\(?!"(?![ \t]*(?:;|$)))/g, '\\\\');
  return disposition.replace(/\\["\\]?/g, (found) => found.padEnd(2, '\\'));
}

/** Browsers send UTF-8, and escape only quotes and line breaks; others use the `name*` form of RFC 8187. */
function dispositionParameter(headers: HttpHeaders, name: string): string | undefined {
  const disposition = withBackslashesEscaped(headers.get('content-disposition') ?? '');
  // A disposition has the syntax of a media type, less the part before the slash.
  const parameters = parseMediaType(`x/${disposition}`)?.params;
  const [, charset, value] = EXTENDED_VALUE.exec(parameters?.get(`${name}*`) ?? '') ?? [];
  if (value !== undefined) return decodeText(unescaped(value, /%[\da-f]{2}/gi), charset);
  const plain = parameters?.get(name) ?? undefined;
  if (plain === undefined) return undefined;
  const bytes = unescaped(plain, /%(?:22|0D|0A)/g);
  return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1');
}

/** One part of a multipart body. */
export class Part {
  /** The `name` of its Content-Disposition. */
  readonly name: string | undefined;
  /** The `filename` of its Content-Disposition, as the peer chose it: not safe to use as a path. */
  readonly filename: string | undefined;

  /** @internal */
  constructor(
    /** Its fields, with their names in lower case. */
    readonly headers: HttpHeaders,
    readonly bytes: Buffer,
    private readonly maxParts: number,
    private readonly peer: Peer,
  ) {
    this.name = dispositionParameter(headers, 'name');
    this.filename = dispositionParameter(headers, 'filename');
  }

  /** Decodes as `HttpBody.text` does. */
  text(options?: { defaultCharset?: string | undefined }): string {
    checkOptions(options, { defaultCharset: knownCharset });
    try {
      return decodeText(this.bytes, this.headers.charset ?? options?.defaultCharset);
    } catch (error) {
      throw blame(this.peer, error);
    }
  }

  /** The parts of a part that is multipart itself. */
  parts(): Promise<Part[]> {
    return parseMultipart(this.bytes, this.headers, this.maxParts, this.peer);
  }
}

/**
 * Dicer drops without a word any headers that it cannot read, and those behind a padded boundary, and a part that
 * has headers alone. So this refuses what is malformed, and spells what is valid in the one way that Dicer reads.
 */
function normalize(bytes: Buffer, boundary: string, maxParts: number): Buffer {
  const delimiter = `\r\n--${boundary}`;
  const input = Buffer.concat([CRLF, bytes]);
  const pieces: Buffer[] = [];
  let copied = 0;
  for (let count = 0, at = input.indexOf(delimiter); ; count++) {
    const start = at + delimiter.length;
    if (at >= 0 && input.toString('latin1', start, start + 2) === '--') break;
    if (at >= 0) at = input.indexOf(delimiter, start);
    if (at < 0) throw malformed('The multipart body has no closing boundary');
    if (count === maxParts) throw tooLarge(413, 'The number of parts', 'maxParts', maxParts);
    const [head, padding = ''] =
      PART_HEAD.exec(input.toString('latin1', start, Math.min(at + 2, start + MAX_PART_HEAD))) ?? [];
    if (head === undefined) throw malformed(`Part ${count + 1} has no valid headers within ${MAX_PART_HEAD} bytes`);
    const lacksContent = start + head.length > at;
    if (padding === '' && !lacksContent) continue;
    pieces.push(input.subarray(copied, start), input.subarray(start + padding.length, at), lacksContent ? CRLF : EMPTY);
    copied = at;
  }
  return copied === 0 ? bytes : Buffer.concat([...pieces, input.subarray(copied)]);
}

async function readPart(content: Readable): Promise<[HttpHeaders, Buffer]> {
  const headers = new HttpHeaders();
  content.on('header', (fields: Record<string, string[]>) => {
    for (const [name, values] of Object.entries(fields))
      headers.append(
        name,
        values.map((value) => trimmed(value)),
      );
  });
  return [headers, await buffer(content)];
}

async function dice(bytes: Buffer, boundary: string): Promise<[HttpHeaders, Buffer][]> {
  const parts: Promise<[HttpHeaders, Buffer]>[] = [];
  const dicer = new Dicer({ boundary, maxHeaderPairs: MAX_PART_HEAD });
  const finished = once(dicer, 'finish');
  // It reports all the parts in one write before that returns.
  dicer.on('part', (content) => void parts.push(readPart(content))).end(bytes);
  return (await Promise.all([Promise.all(parts), finished]))[0];
}

export async function parseMultipart(
  bytes: Buffer,
  headers: HttpHeaders,
  maxParts: number,
  peer: Peer,
): Promise<Part[]> {
  try {
    const { mediaType, boundary } = headers;
    if (mediaType?.startsWith('multipart/') !== true) {
      throw unsupported(415, `Content-Type is ${show(mediaType)}, not a multipart type`);
    }
    if (boundary === undefined || !BOUNDARY.test(boundary)) throw malformed('Content-Type has no valid boundary');
    const pieces = await dice(normalize(bytes, boundary, maxParts), boundary);
    return pieces.map(([fields, data]) => new Part(fields, data, maxParts, peer));
  } catch (error) {
    throw blame(peer, error);
  }
}
