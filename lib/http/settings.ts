import { duration, limit, type Rules } from '../validate';
import { codingsRule, withBuiltIn, type Coding, type Codings } from './codings';

/** Options of both sides. Times are in milliseconds, and 0 turns a timeout off. */
export interface HttpOptions {
  /** The size of a head, and of a trailer section. A server answers 431. Default 64 KiB. */
  maxHeadBytes?: number | undefined;
  /** The time for a whole head, however it trickles. A server answers 408. Default 60 s. */
  headTimeout?: number | undefined;
  /** The time that one read of a body may wait. A server answers 408. Default 60 s on a server, off on a client. */
  bodyTimeout?: number | undefined;
  /** The size of a body that is buffered or decompressed. A server answers 413. Default 64 MiB. */
  maxBodyBytes?: number | undefined;
  /** The parts of a multipart body. A server answers 413. Default 1,000. */
  maxParts?: number | undefined;
  /** More codings by name, besides gzip, deflate, br and, where Node has it, zstd. */
  codings?: Readonly<Record<string, Coding>> | undefined;
}

export interface HttpSettings {
  readonly maxHeadBytes: number;
  readonly headTimeout: number;
  readonly bodyTimeout: number;
  readonly maxBodyBytes: number;
  readonly maxParts: number;
  readonly codings: Codings;
}

export const httpRules: Rules<HttpOptions> = {
  maxHeadBytes: limit(1),
  headTimeout: duration,
  bodyTimeout: duration,
  maxBodyBytes: limit(0),
  maxParts: limit(0),
  codings: codingsRule,
};

/** `options` have been checked. */
export function httpSettings(options: HttpOptions, defaultBodyTimeout: number): HttpSettings {
  return {
    maxHeadBytes: options.maxHeadBytes ?? 64 << 10,
    headTimeout: options.headTimeout ?? 60_000,
    bodyTimeout: options.bodyTimeout ?? defaultBodyTimeout,
    maxBodyBytes: options.maxBodyBytes ?? 64 << 20,
    maxParts: options.maxParts ?? 1000,
    codings: withBuiltIn(options.codings),
  };
}
