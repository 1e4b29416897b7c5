import { Readable } from 'node:stream';
import type { ReadableStream } from 'node:stream/web';
import { types } from 'node:util';

import { attempt } from '../cancel';
import { ignore } from '../errors';
import { checkBytes, mustBe, type Rule } from '../validate';
import { HttpBody } from './body';
import type { Chunks } from './codings';

/**
 * A body to send. Strings are sent as UTF-8. An iterable, such as a Node or web stream, a generator or another
 * message's `HttpBody`, is streamed, and is released if it is not read to its end.
 */
export type BodyInit = string | Uint8Array | AsyncIterable<string | Uint8Array> | Iterable<string | Uint8Array>;

/** The ways in which streams can be let go of. */
interface Releasable {
  on?: (event: 'error', listener: () => void) => unknown;
  destroy?: () => unknown;
  cancel?: () => Promise<unknown>;
  return?: () => unknown;
}

export function isContent(body: unknown): body is string | Uint8Array {
  return typeof body === 'string' || types.isUint8Array(body);
}

export const bodyRule: Rule = (value, name) => {
  if (typeof value === 'string') return;
  if (types.isUint8Array(value)) {
    checkBytes(value, name);
    return;
  }
  const isObject = typeof value === 'object' && value !== null && !ArrayBuffer.isView(value);
  if (isObject && (Symbol.asyncIterator in value || Symbol.iterator in value)) return;
  throw mustBe(name, 'a string, a Uint8Array or an iterable of them', value);
};

/** Takes charge of a stream that may not be read for a while, or ever. */
export function adoptSource(body: Chunks): Chunks {
  if (body instanceof HttpBody) return body.raw();
  // A web stream cannot be cancelled while its iterator waits.
  const source =
    'getReader' in body ? Readable.fromWeb(body as ReadableStream, { objectMode: true, highWaterMark: 0 }) : body;
  // An error that comes early must not end the process. Reading finds it.
  (source as Releasable).on?.('error', ignore);
  return source;
}

/** Lets go of whatever a stream holds, be it unread, half read or waiting. */
export function releaseSource(body: unknown): void {
  if (typeof body !== 'object' || body === null || isContent(body)) return;
  if (body instanceof HttpBody) {
    body.discard();
    return;
  }
  const source: Releasable = body;
  attempt(() => {
    source.on?.('error', ignore);
    return Promise.resolve((source.destroy ?? source.cancel ?? source.return)?.call(source));
  }).catch(ignore);
}

/** Whether a body is known to hold nothing. */
export function isEmpty(body: BodyInit | undefined): boolean {
  if (body instanceof HttpBody) return body.describe() === undefined;
  return body === undefined || (isContent(body) && body.length === 0);
}
