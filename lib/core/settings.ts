import { duration, integer, limit, ofType, type Rules } from '../validate';
import type { ActiveTimeout, LifecycleEvent } from './lifecycle';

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
export type Settings = { readonly [Name in keyof DuplexerOptions]-?: NonNullable<DuplexerOptions[Name]> } & {
  /** Full writes end on multiples of the writer's capacity. */
  readonly aligned: boolean;
};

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
  };
}

/** How long nothing may move, and what happens then. */
type Limit = Readonly<{ time: number; event: LifecycleEvent; message: string }>;

/** How long a driver whose output has failed may take over each piece of the input that it still holds. */
const SALVAGE: Limit = { time: 100, event: 'failed', message: 'The rest of the input did not come' };
const TIMEOUTS = {
  none: [],
  idle: ['idleTimeout'],
  'half-open': ['idleTimeout', 'halfOpenTimeout'],
  close: ['closeTimeout'],
  any: ['idleTimeout', 'halfOpenTimeout', 'closeTimeout'],
} as const;

/** The shortest of the timeouts that apply, unless all of them are off. */
export function limitOf(timeout: ActiveTimeout, settings: Settings): Limit | undefined {
  if (timeout === 'salvage') return SALVAGE;
  let name;
  for (const each of TIMEOUTS[timeout]) {
    if (settings[each] > 0 && (name === undefined || settings[each] < settings[name])) name = each;
  }
  if (name === undefined) return undefined;
  const time = settings[name];
  return name === 'closeTimeout'
    ? { time, event: 'broken', message: `The close made no progress for ${time} ms (${name})` }
    : { time, event: 'failed', message: `Nothing moved for ${time} ms (${name})` };
}
