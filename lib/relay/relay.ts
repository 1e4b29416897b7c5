import { onAbort, signalOf, waitRules, type WaitOptions } from '../cancel';
import type { Channel } from '../core/channel';
import { typeError } from '../errors';
import { BufDuplexer, checkDuplexer } from '../handles/duplexer';
import { checkOptions, duration, type Rule, type Rules } from '../validate';
import { Direction } from './direction';
import { checkRate, RateLimit } from './rate-limit';
import { Throttle } from './throttle';

export interface RelayOptions extends WaitOptions {
  /** Ends the relay when nothing moves either way for this long. Default: each connection's own setting. */
  idleTimeout?: number | undefined;
  /** The same, once one direction has ended. Default: each connection's own setting. */
  halfOpenTimeout?: number | undefined;
  /** Bytes a second, for both directions or for each. A number is never shared. Default: no limit. */
  rateLimit?: number | RateLimit | RelayRateLimits | undefined;
}

/** A direction that is left out has no limit. */
export interface RelayRateLimits {
  aToB?: number | RateLimit | undefined;
  bToA?: number | RateLimit | undefined;
}

/** The bytes that a relay passed on in each direction. */
export interface RelayCounts {
  aToB: number;
  bToA: number;
}

type Throttles = readonly [aToB: Throttle | undefined, bToA: Throttle | undefined];

function isPerDirection(limits: unknown): limits is RelayRateLimits {
  return typeof limits === 'object' && limits !== null && !(limits instanceof RateLimit);
}

const checkLimit: Rule = (value, name) => {
  if (!(value instanceof RateLimit)) checkRate(value, name);
};

const relayRules: Rules<RelayOptions> = {
  ...waitRules,
  idleTimeout: duration,
  halfOpenTimeout: duration,
  rateLimit: (value, name) => {
    if (isPerDirection(value)) checkOptions(value, { aToB: checkLimit, bToA: checkLimit });
    else checkLimit(value, name);
  },
};

/** The first failure. Any value can be an error. */
interface Failure {
  readonly error: unknown;
  readonly side: Channel;
}

function throttlesFor(limits: RelayOptions['rateLimit']): Throttles {
  const throttleFor = (limit: number | RateLimit | undefined): Throttle | undefined => {
    if (limit === undefined || limit === Infinity) return undefined;
    return new Throttle(limit instanceof RateLimit ? limit : new RateLimit(limit));
  };
  const { aToB, bToA } = isPerDirection(limits) ? limits : { aToB: limits, bToA: limits };
  return [throttleFor(aToB), throttleFor(bToA)];
}

/** What holds one side's timeouts off: the other side's traffic, and any wait for allowance. */
function partnerOf({ driver }: Channel, [aToB, bToA]: Throttles): { readonly progress: number } {
  if (aToB === undefined && bToA === undefined) return driver;
  return {
    get progress() {
      return driver.progress + (aToB?.progress ?? 0) + (bToA?.progress ?? 0);
    },
  };
}

function takeOver(a: BufDuplexer, b: BufDuplexer, throttles: Throttles, options: RelayOptions | undefined): void {
  for (const conn of [a, b]) {
    checkDuplexer(conn, 'Each side of a relay');
    conn.usable().checkUnshared();
  }
  if (a === b) throw typeError('A relay needs two different connections');
  for (const conn of [a, b]) {
    const { settings } = conn.channel;
    const { idleTimeout = settings.idleTimeout, halfOpenTimeout = settings.halfOpenTimeout } = options ?? {};
    conn.setRole('moved');
    conn.channel.joinRelay(partnerOf((conn === a ? b : a).channel, throttles));
    conn.channel.configure(options && { idleTimeout, halfOpenTimeout });
  }
}

/** Resets the peer once it has what was sent, unless a timeout of the relay's or `closeTimeout` comes first. */
async function passOnFailure(side: Channel, error: unknown): Promise<void> {
  await (side.closedByOwner ? side.closed : side.driver.delivered());
  side.abort(error);
}

/** Runs both directions until both sides are released. */
async function run(a: Channel, b: Channel, throttles: Throttles): Promise<[RelayCounts, Failure | undefined]> {
  let failure: Failure | undefined;
  // What the broken side sent earlier still goes out, and the sound side has no one left to send to.
  const onFailure = (error: unknown, side: Channel): void => {
    if (failure !== undefined) return;
    failure = { error, side };
    for (const each of [a, b]) each.apply('relayFailed');
    (side === a ? b : a).apply('sinkFailed');
  };
  const finish = (side: Channel): Promise<unknown> =>
    failure === undefined
      ? side.close().catch((error: unknown) => (failure ??= { error, side }))
      : passOnFailure(side, failure.error);
  const [aToB, bToA] = [new Direction(a, b, throttles[0], onFailure), new Direction(b, a, throttles[1], onFailure)];
  // None of these rejects, and awaiting them in turn is cheaper than `Promise.all`.
  for (const running of [aToB.run(), bToA.run()]) await running;
  for (const finishing of [finish(a), finish(b)]) await finishing;
  return [{ aToB: aToB.count, bToA: bToA.count }, failure];
}

/**
 * Copies both ways until both directions have ended, and releases both connections whatever happens. Buffered bytes
 * go first. An end is passed on as an end, and a failure as a reset, each after the bytes that came before it.
 * Meanwhile other I/O on `a` and `b` is `ERR_MOVED`. A deadline still holds, and keeps its direction in JavaScript.
 *
 * Rejects with the first failure, which carries `aToB`, `bToA` and the `side` that failed; that is `ETIMEDOUT`
 * after a timeout, and `ERR_BUSY` if a read or a loan was under way. Cancelling resets both.
 */
export async function relay(a: BufDuplexer, b: BufDuplexer, options?: RelayOptions): Promise<RelayCounts> {
  const abortBoth = (reason: unknown): void => {
    for (const conn of [a, b]) if (conn instanceof BufDuplexer) conn.abort(reason);
  };
  let signal, throttles;
  try {
    signal = signalOf(options, relayRules);
    throttles = throttlesFor(options?.rateLimit);
    takeOver(a, b, throttles, options);
  } catch (error) {
    abortBoth(error);
    throw error;
  }
  const stopListening = onAbort(signal, abortBoth);
  const [counts, failure] = await run(a.channel, b.channel, throttles);
  stopListening();
  if (failure === undefined) return counts;
  const { error } = failure;
  // A signal's reason may be shared by many relays.
  const takesCounts = typeof error === 'object' && Object.isExtensible(error) && error !== signal?.reason;
  throw takesCounts ? Object.assign(error as object, counts, { side: failure.side === a.channel ? 'a' : 'b' }) : error;
}
