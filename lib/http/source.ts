import { Blob } from 'node:buffer';
import { fstatSync, readSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { Readable } from 'node:stream';
import type { ReadableStream } from 'node:stream/web';
import { types } from 'node:util';

import { attempt } from '../cancel';
import { ignore, typeError } from '../errors';
import { checkBytes, mustBe, type Rule } from '../validate';
import { HttpBody } from './body';
import type { Chunks } from './codings';

/**
 * A body to send. Strings are sent as UTF-8. An iterable, such as a Node or web stream, a generator or another
 * message's `HttpBody`, is streamed, and is released if it is not read to its end. A `FileHandle` is sent from its
 * start, and is closed afterwards.
 */
export type BodyInit =
  string | Uint8Array | Blob | FileHandle | AsyncIterable<string | Uint8Array> | Iterable<string | Uint8Array>;

/** A body that is not in memory as one piece. */
export type Source = Exclude<BodyInit, string | Uint8Array>;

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

export function isFile(body: unknown): body is FileHandle {
  const { fd, createReadStream } = (body ?? {}) as Partial<FileHandle>;
  return typeof fd === 'number' && typeof createReadStream === 'function';
}

/** The length of a file, unless it is one that can only be read to its end, such as a pipe or a file in /proc. */
function fileLength({ fd }: FileHandle): number | undefined {
  // The file is open, so this waits for no disk.
  const stats = fstatSync(fd);
  if (!stats.isFile() || (stats.size === 0 && readSync(fd, Buffer.alloc(1), 0, 1, 0) > 0)) return undefined;
  return stats.size;
}

/** The number of bytes in a body, if that is known beforehand. */
export function lengthOf(body: BodyInit): number | undefined {
  if (isContent(body)) return Buffer.byteLength(body);
  if (body instanceof Blob) return body.size;
  return isFile(body) ? fileLength(body) : undefined;
}

/** The Content-Type that a body brings along. */
export function typeOf(body: BodyInit | undefined): string | undefined {
  return typeof body === 'object' && body instanceof Blob && body.type !== '' ? body.type : undefined;
}

export const bodyRule: Rule = (value, name) => {
  if (typeof value === 'string') return;
  if (types.isUint8Array(value)) {
    checkBytes(value, name);
    return;
  }
  if (isFile(value) && value.fd < 0) throw typeError(`${name} is a FileHandle that has been closed`);
  const isObject = typeof value === 'object' && value !== null && !ArrayBuffer.isView(value);
  if (isObject && (Symbol.asyncIterator in value || Symbol.iterator in value)) return;
  if (value instanceof Blob || isFile(value)) return;
  throw mustBe(name, 'a string, a Uint8Array, an iterable of them, a Blob or a FileHandle', value);
};

/** Takes charge of a stream that may not be read for a while, or ever. */
export function adoptSource(body: Source): Chunks {
  if (body instanceof HttpBody) return body.forward();
  if (body instanceof Blob) return adoptSource(body.stream());
  if (isFile(body)) return adoptSource(body.createReadStream(fstatSync(body.fd).isFile() ? { start: 0 } : {}));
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
  if (isFile(body)) {
    body.close().catch(ignore);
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
