import { abortable, signalOf, type WaitOptions } from '../cancel';
import { Channel } from '../core/channel';
import { duplexerRules, MAX_CAPACITY, settingsFrom, type DuplexerOptions } from '../core/settings';
import { rangeError } from '../errors';
import { atTurnEnd } from '../time/turn';
import type { Transport } from '../transport/transport';
import { checkBytes, checkInteger, checkOptions, integer, ofType, withMethods, type Rules } from '../validate';
import { Reading } from './reading';
import { intoInner, intoParts, type Parts, type Unwrapped } from './unwrap';
import { inWriteTurn, Writing } from './writing';

/** What can be read from: a transport, a connection or its reading half. */
export type ByteSource = Omit<Transport, 'writeSome'>;

/** What can be written to: a transport, a connection or its writing half. */
export type ByteSink = Omit<Transport, 'readInto'>;

export type BufReaderOptions = Pick<DuplexerOptions, 'readerCapacity' | 'closeTimeout'>;

export interface BufWriterOptions extends Pick<
  DuplexerOptions,
  'writerCapacity' | 'autoFlush' | 'maxQueuedBytes' | 'closeTimeout'
> {
  /** Your own memory to buffer in. Its length is the capacity. Leave it alone until the writer is done with. */
  buffer?: Uint8Array | undefined;
  /** How many bytes at the front of `buffer` count as written already. Default 0. */
  filled?: number | undefined;
  /**
   * Unless a flush sends them early, writes to the transport end on multiples of the capacity, counted from the
   * writer's first byte. It makes `autoFlush` default to false. Default false.
   */
  aligned?: boolean | undefined;
}

const { readerCapacity, writerCapacity, autoFlush, maxQueuedBytes, closeTimeout } = duplexerRules;
const writerRules: Rules<BufWriterOptions> = {
  ...{ writerCapacity, autoFlush, maxQueuedBytes, closeTimeout },
  ...{ buffer: checkBytes, filled: integer(0, MAX_CAPACITY), aligned: ofType('boolean') },
};
const checkSource = withMethods('a readable Transport', 'readInto', 'end', 'close', 'abort');
const checkSink = withMethods('a writable Transport', 'writeSome', 'end', 'close', 'abort');

/** A one-way channel never makes the call that `inner` lacks. */
function oneWayChannel(inner: ByteSource | ByteSink, options?: DuplexerOptions, aligned: boolean = false): Channel {
  return new Channel(inner as Transport, { ...settingsFrom(options), aligned, oneWay: true });
}

/**
 * The reading calls over the input of a transport. It reads only while a call waits, and neither the end of the
 * input nor a failure releases the transport, whose output may be someone else's. `close` and `abort` do.
 */
export class BufReader<Inner extends ByteSource = Transport> extends Reading<Inner> {
  constructor(inner: Inner, options?: BufReaderOptions) {
    checkSource(inner, 'The transport');
    checkOptions(options, { readerCapacity, closeTimeout });
    super(oneWayChannel(inner, options), inner);
  }

  /** As `BufDuplexer.intoInner`. */
  intoInner(options?: WaitOptions): Promise<Unwrapped<Inner>> {
    return intoInner(this, options);
  }

  /** As `BufDuplexer.intoParts`. */
  intoParts(): Parts<Inner> {
    return intoParts(this);
  }
}

/**
 * The writing calls over the output of a transport. Neither `end` nor a failed write releases the transport, whose
 * input may be someone else's. `close` and `abort` do.
 */
export class BufWriter<Inner extends ByteSink = Transport> extends Writing<Inner> {
  constructor(inner: Inner, options?: BufWriterOptions) {
    checkSink(inner, 'The transport');
    checkOptions(options, writerRules);
    const { buffer, filled = 0, aligned = false, autoFlush = !aligned } = options ?? {};
    const capacity = options?.writerCapacity ?? buffer?.length;
    checkInteger(filled, 'Option "filled"', 0, buffer?.length ?? 0);
    if (buffer !== undefined) {
      writerCapacity(buffer.length, 'The length of option "buffer"');
      if (capacity !== buffer.length) throw rangeError('Option "writerCapacity" must be the length of "buffer"');
    }
    super(oneWayChannel(inner, { ...options, writerCapacity: capacity, autoFlush }, aligned), inner);
    const { writer } = this.channel;
    if (buffer !== undefined) writer.ring.useMemory(Buffer.from(buffer.buffer, buffer.byteOffset, capacity), filled);
    if (filled > 0 && autoFlush) atTurnEnd(writer);
  }

  /** Like `flush`, but it leaves out the transport's own `flush`. */
  flushBuffer(options?: WaitOptions): Promise<void> {
    return inWriteTurn(this, options, (signal) => this.channel.writer.flush(false, signal));
  }

  /** Calls only the transport's `flush`, if it has one, and fails as that does. Cancelling stops only the wait. */
  async flushInner(options?: WaitOptions): Promise<void> {
    const signal = signalOf(options);
    this.usable().writer.checkOpen();
    await abortable(Promise.resolve(this.inner.flush?.()), signal);
  }

  /** As `BufDuplexer.intoInner`. */
  intoInner(options?: WaitOptions): Promise<Unwrapped<Inner>> {
    return intoInner(this, options);
  }

  /** As `BufDuplexer.intoParts`: after a failed write, `unwritten` is exactly what the transport did not take. */
  intoParts(): Parts<Inner> {
    return intoParts(this);
  }
}
