import { duration, integer, limit, ofType, type Rules } from '../validate';

/** Options of every connection. Times are in milliseconds, and 0 turns a timeout off. */
export interface DuplexerOptions {
  /** How much input is buffered ahead of the program: 1 byte to 64 MiB. Default 64 KiB. */
  readerCapacity?: number | undefined;
  /** How much output is buffered before writes wait: 1 byte to 64 MiB. Default 64 KiB. */
  writerCapacity?: number | undefined;
  /** Whether buffered output is sent before the event loop sleeps. Default true. */
  autoFlush?: boolean | undefined;
  /** Past this many bytes in writes that wait behind another, the connection aborts. Default 64 MiB. */
  maxQueuedBytes?: number | undefined;
  /** Ends the connection when nothing moves for this long. Default off. */
  idleTimeout?: number | undefined;
  /** Ends the connection when one direction has ended and nothing moves for this long. Default 60 s. */
  halfOpenTimeout?: number | undefined;
  /** Aborts a close that makes no progress for this long. Default 30 s. */
  closeTimeout?: number | undefined;
}

/** Options with their defaults filled in. A server's connections share one. */
export interface Settings {
  readonly readerCapacity: number;
  readonly writerCapacity: number;
  readonly autoFlush: boolean;
  readonly maxQueuedBytes: number;
  readonly idleTimeout: number;
  readonly halfOpenTimeout: number;
  readonly closeTimeout: number;
  /** Full writes end on multiples of the writer's capacity. */
  readonly aligned: boolean;
  /** Only one direction is ours, so neither the other's end nor a failure releases the transport. */
  readonly oneWay: boolean;
}

export const MAX_CAPACITY: number = 64 << 20;

export const duplexerRules: Rules<DuplexerOptions> = {
  readerCapacity: integer(1, MAX_CAPACITY),
  writerCapacity: integer(1, MAX_CAPACITY),
  autoFlush: ofType('boolean'),
  maxQueuedBytes: limit(0),
  idleTimeout: duration,
  halfOpenTimeout: duration,
  closeTimeout: duration,
};

/** `options` have been checked. */
export function settingsFrom(options: DuplexerOptions = {}): Settings {
  return {
    readerCapacity: options.readerCapacity ?? 64 << 10,
    writerCapacity: options.writerCapacity ?? 64 << 10,
    autoFlush: options.autoFlush ?? true,
    maxQueuedBytes: options.maxQueuedBytes ?? 64 << 20,
    idleTimeout: options.idleTimeout ?? 0,
    halfOpenTimeout: options.halfOpenTimeout ?? 60_000,
    closeTimeout: options.closeTimeout ?? 30_000,
    aligned: false,
    oneWay: false,
  };
}
