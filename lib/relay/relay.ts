import { onAbort, signalOf, waitRules, type WaitOptions } from '../cancel';
import type { Channel } from '../core/channel';
import { typeError } from '../errors';
import { BufDuplexer } from '../handles/duplexer';
import { duration, mustBe, type Rules } from '../validate';
import { Direction } from './direction';

export interface RelayOptions extends WaitOptions {
  /** Ends the relay when nothing moves either way for this long. Default: each connection's own setting. */
  idleTimeout?: number | undefined;
  /** The same, once one direction has ended. Default: each connection's own setting. */
  halfOpenTimeout?: number | undefined;
}

/** The bytes that a relay passed on in each direction. */
export interface RelayCounts {
  aToB: number;
  bToA: number;
}

const relayRules: Rules<RelayOptions> = { ...waitRules, idleTimeout: duration, halfOpenTimeout: duration };

/** The first failure. Any value can be an error. */
interface Failure {
  readonly error: unknown;
  readonly side: Channel;
}

function takeOver(a: BufDuplexer, b: BufDuplexer, options: RelayOptions | undefined): void {
  for (const conn of [a, b]) {
    if (!(conn instanceof BufDuplexer)) throw mustBe('Each side of a relay', 'a BufDuplexer', conn);
    conn.usable().checkUnshared();
  }
  if (a === b) throw typeError('A relay needs two different connections');
  for (const conn of [a, b]) {
    const { settings } = conn.channel;
    const { idleTimeout = settings.idleTimeout, halfOpenTimeout = settings.halfOpenTimeout } = options ?? {};
    conn.setRole('moved');
    conn.channel.joinRelay((conn === a ? b : a).channel, options && { idleTimeout, halfOpenTimeout });
  }
}

/** Resets the peer once it has what was sent, unless a timeout of the relay's or `closeTimeout` comes first. */
async function passOnFailure(side: Channel, error: unknown): Promise<void> {
  await (side.closedByOwner ? side.closed : side.driver.delivered());
  side.abort(error);
}

/** Runs both directions until both sides are released. */
async function run(a: Channel, b: Channel): Promise<[RelayCounts, Failure | undefined]> {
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
  const [aToB, bToA] = [new Direction(a, b, onFailure), new Direction(b, a, onFailure)];
  await Promise.all([aToB.run(), bToA.run()]);
  await Promise.all([finish(a), finish(b)]);
  return [{ aToB: aToB.count, bToA: bToA.count }, failure];
}

/**
 * Copies both ways until both directions have ended, and releases both connections whatever happens. Buffered bytes
 * go first. An end is passed on as an end, and a failure as a reset, each after the bytes that came before it.
 * Meanwhile other I/O on `a` and `b` is `ERR_MOVED`. A deadline still holds, and keeps its direction in JavaScript.
 *
 * Rejects with the first failure, which carries `aToB`, `bToA` and the `side` that failed; that is `ETIMEDOUT` after a timeout, and
 * `ERR_BUSY` if a read or a loan was under way. Cancelling resets both.
 */
export async function relay(a: BufDuplexer, b: BufDuplexer, options?: RelayOptions): Promise<RelayCounts> {
  const abortBoth = (reason: unknown): void => {
    for (const conn of [a, b]) if (conn instanceof BufDuplexer) conn.abort(reason);
  };
  let signal;
  try {
    signal = signalOf(options, relayRules);
    takeOver(a, b, options);
  } catch (error) {
    abortBoth(error);
    throw error;
  }
  const stopListening = onAbort(signal, abortBoth);
  const [counts, failure] = await run(a.channel, b.channel);
  stopListening();
  if (failure === undefined) return counts;
  const { error } = failure;
  // A signal's reason may be shared by many relays.
  const takesCounts = typeof error === 'object' && Object.isExtensible(error) && error !== signal?.reason;
  throw takesCounts ? Object.assign(error as object, counts, { side: failure.side === a.channel ? 'a' : 'b' }) : error;
}
