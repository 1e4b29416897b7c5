import type { FileHandle } from 'node:fs/promises';

import { typeError } from '../errors';
import { Timeout } from '../time/timers';
import { mustBe, show, toBytes, type Rules } from '../validate';
import { HttpBody } from './body';
import { effective, encoderFor, type Chunks, type Codings } from './codings';
import { forbiddenTrailer, type Framing } from './head';
import { headersRule, HttpHeaders, type HeadersInit } from './headers';
import {
  adoptSource,
  bodyRule,
  isContent,
  isFile,
  lengthOf,
  releaseSource,
  typeOf,
  type BodyInit,
  type Source,
} from './source';

/** What requests and responses to be sent have in common. */
export interface MessageInit {
  /** Framing headers are added as needed. A Content-Length is enforced, and a Transfer-Encoding is applied. */
  headers?: HeadersInit | undefined;
  body?: BodyInit | undefined;
  /** Fields to follow the body, or a function that gives them once it is sent. */
  trailers?: HeadersInit | (() => HeadersInit) | undefined;
  /** Content codings to apply, in order. They are added to Content-Encoding, and Content-Length is dropped. */
  compress?: string | readonly string[] | undefined;
}

export const messageRules: Rules<MessageInit> = {
  headers: headersRule,
  body: bodyRule,
  trailers: (value, name) => {
    if (typeof value !== 'function') headersRule(value, name);
  },
  compress: (value, name) => {
    const isName = (coding: unknown): boolean => typeof coding === 'string';
    if (![value].flat().every(isName)) throw mustBe(name, 'a string or an array of strings', value);
  },
};

/**
 * What the method, the status and the peer's version leave possible.
 * - `chunked`: any framing. `unchunked`: the peer speaks HTTP/1.0.
 * - `optional`: like `chunked`, but no body is not worth a Content-Length.
 * - `described`: the headers describe a body that is not sent.
 * - `none`: neither a body nor framing headers.
 */
export type BodyMode = 'chunked' | 'unchunked' | 'optional' | 'described' | 'none';

const NO_CODINGS: readonly string[] = [];

function checkedTrailers(init: HeadersInit): HttpHeaders {
  const trailers = new HttpHeaders(init);
  const forbidden = forbiddenTrailer(trailers);
  if (forbidden !== undefined) throw typeError(`${forbidden} must not be a trailer`);
  return trailers;
}

function declaredLength(headers: HttpHeaders): number | undefined {
  try {
    return headers.contentLength;
  } catch {
    throw mustBe('Content-Length', 'one length in bytes', headers.get('content-length'));
  }
}

async function* iterate(chunks: Chunks): AsyncGenerator<string | Uint8Array> {
  yield* chunks;
}

/** Goes on with `rest`, of which `first` was asked for earlier. It adds no step to the pieces that follow. */
function resume<Piece>(first: Promise<IteratorResult<Piece>>, rest: AsyncGenerator<Piece>): AsyncIterable<Piece> {
  const ahead = [first];
  return { [Symbol.asyncIterator]: () => ({ next: () => ahead.pop() ?? rest.next() }) };
}

/** A checked message with its framing decided. If the constructor throws, the body's stream is untouched. */
export class Outgoing {
  framing: Framing = 0;
  /** The body, if it can go out in one write. */
  content: string | Uint8Array = '';
  /** The body, if it cannot. */
  chunks: Chunks | undefined = undefined;
  /** What the body is streamed from, as it was given. */
  source: Source | undefined = undefined;
  /** A source of known length that goes out as it is, and so need not pass through `chunks`. */
  verbatim: HttpBody | FileHandle | undefined = undefined;
  private stream: Chunks | undefined = undefined;
  /** The iteration of `chunks` that `awaitFirstPiece` began. */
  private begun: AsyncGenerator<string | Uint8Array> | undefined = undefined;
  private trailers: (() => HeadersInit) | undefined = undefined;

  /** `headers` is a copy of those in `init`, and is completed here. */
  constructor(
    readonly headers: HttpHeaders,
    init: MessageInit,
    mode: BodyMode,
    codings: Codings,
  ) {
    const forwarded = init.body instanceof HttpBody ? init.body.describe() : undefined;
    const body = init.body instanceof HttpBody && forwarded === undefined ? undefined : init.body;
    const size = forwarded?.length ?? (body === undefined ? undefined : lengthOf(body));
    const declared = declaredLength(headers);
    const wantsChunks = init.trailers !== undefined || headers.joined('transfer-encoding') !== undefined;
    if (declared !== undefined && wantsChunks) {
      throw typeError('A message with Content-Length can have neither Transfer-Encoding nor trailers');
    }
    // Equal lengths may have come as a list, which not every peer takes.
    if (declared !== undefined && headers.joined('content-length') !== String(declared)) {
      headers.set('Content-Length', declared);
    }
    if (mode === 'none') headers.delete('content-length');
    if (forwarded !== undefined && !headers.has('content-encoding')) {
      headers.append('Content-Encoding', forwarded.contentEncoding);
    }
    const type = typeOf(body);
    if (type !== undefined && !headers.has('content-type')) headers.append('Content-Type', type);
    const compress = init.compress === undefined ? NO_CODINGS : this.labelCodings(init.compress, mode);
    const length = compress.length > 0 || wantsChunks ? undefined : (declared ?? size);

    if (mode === 'none' || mode === 'described') {
      encoderFor(compress, codings);
      if (wantsChunks) headers.delete('transfer-encoding');
      if (mode === 'described' && declared === undefined) headers.append('Content-Length', length);
      releaseSource(body);
      return;
    }
    const actual = body === undefined ? 0 : size;
    if (declared !== undefined && actual !== undefined && actual !== declared) {
      throw typeError(`Content-Length is ${declared}, but the body has ${actual} bytes`);
    }
    if (body === undefined && compress.length === 0 && !wantsChunks) {
      if (declared === undefined && mode !== 'optional') headers.add('Content-Length', '0');
    } else if (length === undefined) {
      this.streamUnsized(body ?? '', init, [...compress, ...this.labelTransfer(mode)], codings);
    } else {
      this.framing = length;
      if (declared === undefined) headers.add('Content-Length', String(length));
      if (isContent(body)) this.content = body;
      else this.chunks = this.adopt(body as Source);
      if (size !== undefined && (body instanceof HttpBody || isFile(body))) this.verbatim = body;
    }
  }

  /** Whether the body can be sent a second time. */
  get replayable(): boolean {
    return this.stream === undefined;
  }

  /** Whether the body comes from code that may wait for anything, such as the body of the request that it answers. */
  get isAsync(): boolean {
    const { source } = this;
    return source !== undefined && Symbol.asyncIterator in source && !isFile(source);
  }

  /** Starts the stream, and waits up to `time` for its first piece. Rejects if it fails meanwhile. */
  async awaitFirstPiece(time: number): Promise<void> {
    const pieces = (this.begun = iterate(this.chunks ?? []));
    const first = pieces.next();
    this.chunks = resume(first, pieces);
    let timer: Timeout | undefined;
    const late = new Promise<undefined>((resolve) => (timer = new Timeout(time, () => resolve(undefined))));
    const result = await Promise.race([first, late]).finally(() => timer?.cancel());
    if (result?.done === false && typeof result.value !== 'string') toBytes(result.value, 'A piece of the body');
  }

  /** The last chunk and the trailer section. */
  ending(): string | Buffer {
    return checkedTrailers(this.trailers?.() ?? []).encode('0\r\n');
  }

  /** For a body that will not be sent to its end. */
  release(): void {
    releaseSource(this.stream);
    releaseSource(this.begun);
  }

  private adopt(source: Source): Chunks {
    this.source = source;
    return (this.stream = adoptSource(source));
  }

  private labelCodings(compress: string | readonly string[], mode: BodyMode): readonly string[] {
    const names = effective([compress].flat().map((name) => name.toLowerCase()));
    if (names.length === 0 || mode === 'none') return NO_CODINGS;
    this.headers.set('Content-Encoding', [...this.headers.contentCodings, ...names].join(', '));
    this.headers.delete('content-length');
    return names;
  }

  /** Settles the framing of a body of unknown length, and returns the transfer codings to apply. */
  private labelTransfer(mode: BodyMode): readonly string[] {
    const listed = this.headers.transferCodings;
    if (listed.slice(0, -1).includes('chunked')) {
      throw typeError(`Transfer-Encoding must have no coding after chunked: ${show(listed.join(', '))}`);
    }
    const names = mode === 'unchunked' ? NO_CODINGS : effective(listed);
    this.framing = mode === 'unchunked' ? 'until-close' : 'chunked';
    this.headers.set('Transfer-Encoding', mode === 'unchunked' ? undefined : [...names, 'chunked'].join(', '));
    return names;
  }

  private streamUnsized(body: BodyInit, { trailers }: MessageInit, names: readonly string[], codings: Codings): void {
    if (typeof trailers === 'object') {
      const checked = checkedTrailers(trailers);
      this.trailers = () => checked;
    } else {
      this.trailers = trailers ?? (body instanceof HttpBody ? () => body.trailers : undefined);
    }
    const apply = encoderFor(names, codings);
    this.chunks = apply(isContent(body) ? [body] : this.adopt(body));
  }
}
