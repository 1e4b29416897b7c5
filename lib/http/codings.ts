import type { Duplex } from 'node:stream';
import * as zlib from 'node:zlib';

import { asFailure, ignore, typeError } from '../errors';
import { mustBe, show, toBytes, withMethods, type Rule } from '../validate';
import { malformed, tooLarge, unsupported } from './errors';
import { isToken } from './syntax';
import { splitFrames } from './zstd';

/** A content or transfer coding. Its streams are such as node:zlib makes. */
export interface Coding {
  /** `start` is the first of the coded bytes, two or more if there are that many. They are written to it too. */
  createDecoder(start: Buffer): Duplex;
  createEncoder?(): Duplex;
}

/** Codings by their names in lower case. */
export type Codings = ReadonlyMap<string, Coding>;

export type Chunks = AsyncIterable<string | Uint8Array> | Iterable<string | Uint8Array>;

/** Each one costs a decoder's memory, and the peer chooses how many there are. */
const MAX_STACKED = 5;

const { BROTLI_OPERATION_FLUSH, BROTLI_PARAM_QUALITY, Z_SYNC_FLUSH } = zlib.constants;

/** RFC 1950: the method is 8, the window is 32 KiB at most, and the two bytes are a multiple of 31. */
function hasZlibWrapper(start: Buffer): boolean {
  return start.length >= 2 && (start.readUInt8(0) & 0x8f) === 8 && start.readUInt16BE(0) % 31 === 0;
}

// The encoders flush after each piece, so that a slow stream is not held back.
const gzip: Coding = {
  createDecoder: () => zlib.createGunzip(),
  createEncoder: () => zlib.createGzip({ flush: Z_SYNC_FLUSH }),
};

const deflate: Coding = {
  createDecoder: (start) => (hasZlibWrapper(start) ? zlib.createInflate() : zlib.createInflateRaw()),
  createEncoder: () => zlib.createDeflate({ flush: Z_SYNC_FLUSH }),
};

const br: Coding = {
  createDecoder: () => zlib.createBrotliDecompress(),
  // The default quality, 11, is meant for files that are compressed once.
  createEncoder: () =>
    zlib.createBrotliCompress({ flush: BROTLI_OPERATION_FLUSH, params: { [BROTLI_PARAM_QUALITY]: 5 } }),
};

/** What node:zlib has gained since Node 20. */
interface Zstd {
  createZstdDecompress(options: { params: Record<number, number> }): Duplex;
  createZstdCompress(options: { flush: number }): Duplex;
  constants: { ZSTD_d_windowLogMax: number; ZSTD_e_flush: number };
}

/** RFC 9659 holds HTTP's zstd to a window of 8 MiB, which bounds the memory that a peer can claim. */
const ZSTD_WINDOW_LOG = 23;
const newZlib = zlib as unknown as Zstd;

const zstd: Coding = {
  createDecoder: () =>
    newZlib.createZstdDecompress({ params: { [newZlib.constants.ZSTD_d_windowLogMax]: ZSTD_WINDOW_LOG } }),
  createEncoder: () => newZlib.createZstdCompress({ flush: newZlib.constants.ZSTD_e_flush }),
};

const BUILT_IN: Codings = new Map(
  Object.entries({ gzip, 'x-gzip': gzip, deflate, br, ...('createZstdDecompress' in zlib && { zstd }) }),
);

export const codingsRule: Rule = (value, name) => {
  if (typeof value !== 'object' || value === null || Symbol.iterator in value) {
    throw mustBe(name, 'an object of codings by name', value);
  }
  for (const [key, coding] of Object.entries(value)) {
    if (!isToken(key) || /^(?:chunked|identity)$/i.test(key)) throw typeError(`${name} cannot define ${show(key)}`);
    withMethods('a Coding', 'createDecoder')(coding, `${name}: ${key}`);
  }
};

export function withBuiltIn(added: Readonly<Record<string, Coding>> | undefined): Codings {
  if (added === undefined) return BUILT_IN;
  return new Map([
    ...BUILT_IN,
    ...Object.entries(added).map(([name, coding]) => [name.toLowerCase(), coding] as const),
  ]);
}

/** Those of `names` that change the data. */
export function effective(names: readonly string[]): string[] {
  return names.filter((name) => name !== 'identity' && name !== 'chunked');
}

/** An error with `status`, unless all of `names` can be undone. */
export function whyUndecodable(names: readonly string[], codings: Codings, status: 415 | 501): Error | undefined {
  if (names.length > MAX_STACKED) return unsupported(status, `More than ${MAX_STACKED} codings are stacked`);
  const unknown = names.find((name) => !codings.has(name));
  return unknown === undefined ? undefined : unsupported(status, `The coding ${show(unknown)} is not supported`);
}

/** Passes `source` through `stream`. An error of the stream's own goes through `explain`. */
async function* transform(
  source: Chunks,
  stream: Duplex,
  explain: (error: unknown) => unknown,
): AsyncGenerator<Buffer> {
  let sourceError: unknown;
  let wake = ignore;
  let abandoned = false;
  stream.on('error', ignore).once('close', () => wake());

  async function feed(): Promise<void> {
    for await (const chunk of source) {
      if (abandoned) return;
      // Bytes after the end of the coded data are dropped, but the source must still reach its own end.
      if (stream.destroyed) continue;
      await new Promise<void>((resolve) => {
        wake = resolve;
        stream.write(toBytes(chunk, 'A piece of the body'), () => resolve());
      });
    }
    stream.end();
  }

  const fed = feed().catch((error: unknown) => {
    sourceError = asFailure(error);
    stream.destroy();
  });
  try {
    yield* stream as AsyncIterable<Buffer>;
    await fed;
  } catch (error) {
    throw sourceError ?? explain(error);
  } finally {
    abandoned = true;
  }
  if (sourceError !== undefined) throw sourceError;
}

async function* undo(
  source: AsyncGenerator<Buffer>,
  name: string,
  coding: Coding,
  limit: number,
): AsyncGenerator<Buffer> {
  let start = Buffer.alloc(0);
  while (start.length < 2) {
    const next = await source.next();
    if (next.done === true) break;
    start = Buffer.concat([start, next.value]);
  }
  // Real servers label an empty body with a coding.
  if (start.length === 0) return;

  async function* input(): AsyncGenerator<Buffer> {
    yield start;
    yield* source;
  }

  const explain = (cause: unknown): Error => malformed(`The body is not valid ${name} data`, { cause });
  const coded = name === 'zstd' ? splitFrames(input()) : input();
  let size = 0;
  try {
    for await (const chunk of transform(coded, coding.createDecoder(start), explain)) {
      size += chunk.length;
      if (size > limit) throw tooLarge(413, 'The decompressed body', 'maxBodyBytes', limit);
      yield chunk;
    }
  } finally {
    source.return(undefined).catch(ignore);
  }
}

/** Undoes `names`, the last first. They have passed `whyUndecodable`. No stage may give more than `limit` bytes. */
export function decode(
  source: AsyncGenerator<Buffer>,
  names: readonly string[],
  codings: Codings,
  limit: number,
): AsyncGenerator<Buffer> {
  return names.reduceRight((coded, name) => undo(coded, name, codings.get(name) as Coding, limit), source);
}

/** A function that applies `names` in order, each time its result is iterated. Throws if one has no encoder. */
export function encoderFor(names: readonly string[], codings: Codings): (source: Chunks) => Chunks {
  const stages = names.map((name) => {
    const coding = codings.get(name);
    const createEncoder = coding?.createEncoder?.bind(coding);
    if (createEncoder === undefined) throw typeError(`There is no encoder for the coding ${show(name)}`);
    return (plain: Chunks): Chunks => ({
      [Symbol.asyncIterator]: () => transform(plain, createEncoder(), (error) => error),
    });
  });
  return (source) => stages.reduce((plain, stage) => stage(plain), source);
}
