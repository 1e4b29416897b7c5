import { onAbort, signalOf, waitRules, type WaitOptions } from '../cancel';
import type { Channel } from '../core/channel';
import { view } from '../core/steps';
import { closedError, ignore, typeError } from '../errors';
import { BufDuplexer } from '../handles/duplexer';
import { Watchdog } from '../time/watchdog';
import { duration, mustBe, type Rules } from '../validate';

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

/** A transport that cannot say what has arrived counts as delivered once nothing has moved for this long. */
const SETTLING_TIME = 50;

function bytesSent({ port, writer }: Channel): number {
  return port?.bytesWritten ?? writer.sent;
}

/** Returns a function that counts what `channel` has sent beyond the output that it holds now. */
function meter(channel: Channel): () => number {
  const start = bytesSent(channel) + channel.writer.queuedBytes;
  return () => Math.max(bytesSent(channel) - start, 0);
}

function takeOver(a: BufDuplexer, b: BufDuplexer, options: RelayOptions | undefined): void {
  for (const conn of [a, b]) {
    if (!(conn instanceof BufDuplexer)) throw mustBe('Each side of a relay', 'a BufDuplexer', conn);
    conn.usable().checkUnshared();
  }
  if (a === b) throw typeError('A relay needs two different connections');
  for (const conn of [a, b]) {
    const { channel } = conn;
    const { idleTimeout = channel.settings.idleTimeout, halfOpenTimeout = channel.settings.halfOpenTimeout } =
      options ?? {};
    conn.role = 'moved';
    channel.partner = (conn === a ? b : a).channel;
    channel.reader.readAhead = 0;
    if (options !== undefined) channel.settings = { ...channel.settings, idleTimeout, halfOpenTimeout };
    channel.watchForSilence();
  }
}

/** One direction, to its end. Between ports the kernel does the work, and this loop sees only what is unusual. */
async function pump({ reader, port: source }: Channel, { writer, port: sink }: Channel): Promise<void> {
  for (;;) {
    await writer.flush(true);
    // Only calls are held to a deadline, and the kernel's copying makes none.
    const direct = reader.available === 0 && reader.deadline === undefined && writer.deadline === undefined;
    if (direct && source !== undefined && sink !== undefined) await source.forwardTo(sink);
    const bytes = await reader.run(view, undefined);
    const { length } = bytes;
    if (length === 0) return writer.end();
    await writer.write(bytes);
    reader.endViews();
    if (reader.state === 'open') reader.consume(length);
  }
}

function delivered(channel: Channel): Promise<unknown> {
  if (channel.port !== undefined) return channel.port.delivered();
  return new Promise((resolve) => {
    const watchdog = new Watchdog(channel, SETTLING_TIME, () => resolve(undefined));
    void channel.closed.then(resolve).then(() => watchdog.stop());
  });
}

/** Runs both directions until both sides are released. Returns the first failure, in an array since any value can be one. */
async function run(a: Channel, b: Channel): Promise<unknown[]> {
  const failures: unknown[] = [];
  // What the broken side sent earlier still goes out, and the sound side has no one left to send to.
  const noteFailure = (error: unknown, sound: Channel): void => {
    if (failures.push(error) > 1) return;
    sound.dropInput('closed');
    for (const side of [a, b]) side.watchClose();
  };
  const direction = (from: Channel, to: Channel): Promise<void> => {
    let over = false;
    void to.closed.then((error) => {
      if (from.reader.ended) return;
      if (error !== undefined) noteFailure(error, from);
      // Closed under the relay, which would otherwise learn of it only from the next write.
      else if (to.closedByOwner && !over) noteFailure(closedError(), from);
    });
    return pump(from, to).then(
      () => void (over = true),
      (error: unknown) => {
        noteFailure(error, error === from.reader.error || from.closedByOwner ? to : from);
        // With an expired deadline neither side is broken, and the other direction would go on.
        if (from.error === undefined && to.error === undefined) for (const side of [from, to]) side.dropInput('closed');
      },
    );
  };
  await Promise.all([direction(a, b), direction(b, a)]);
  if (failures.length === 0) {
    await Promise.all([a, b].map((side) => side.close().catch((error: unknown) => failures.push(error))));
    return failures;
  }
  await Promise.all(
    [a, b].map(async (side) => {
      if (side.closedByOwner) await side.closed;
      else await delivered(side).catch(ignore);
      side.abort(failures[0]);
    }),
  );
  return failures;
}

/**
 * Copies both ways until both directions have ended, and releases both connections whatever happens. Buffered bytes
 * go first. An end is passed on as an end, and a failure as a reset, each after the bytes that came before it.
 * Meanwhile other I/O on `a` and `b` is `ERR_MOVED`. A deadline still holds, and keeps its direction in JavaScript.
 *
 * Rejects with the first failure, which carries `aToB` and `bToA`; that is `ETIMEDOUT` after a timeout, and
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
  const [sentToA, sentToB] = [meter(a.channel), meter(b.channel)];
  const stopListening = onAbort(signal, abortBoth);
  const failures = await run(a.channel, b.channel);
  stopListening();
  const counts = { aToB: sentToB(), bToA: sentToA() };
  if (failures.length === 0) return counts;
  const [error] = failures;
  // A signal's reason may be shared by many relays.
  const takesCounts = typeof error === 'object' && Object.isExtensible(error) && error !== signal?.reason;
  throw takesCounts ? Object.assign(error as object, counts) : error;
}
