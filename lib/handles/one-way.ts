import { abortable, signalOf, type WaitOptions } from '../cancel';
import { Channel } from '../core/channel';
import { Lifecycle } from '../core/lifecycle';
import { duplexerRules, MAX_CAPACITY, settingsFrom, type DuplexerOptions } from '../core/settings';
import { driverOf } from '../drivers/transport-driver';
import { closedError, rangeError } from '../errors';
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
const READ_ONLY = Lifecycle.start('open', 'foreign');
const WRITE_ONLY = Lifecycle.start('foreign', 'open');
const checkSource = withMethods('a readable Transport', 'readInto', 'end', 'close', 'abort');
const checkSink = withMethods('a writable Transport', 'writeSome', 'end', 'close', 'abort');

/** Only the calls of `inner` that one direction may make. Its failures are the other direction's to hear of. */
function oneWayTransport(inner: Omit<Transport, 'readInto' | 'writeSome'> & Partial<Transport>): Transport {
  const missing = (): Promise<never> => Promise.reject(closedError('The transport has only one direction'));
  return {
    readInto: (target, options) => (inner.readInto === undefined ? missing() : inner.readInto(target, options)),
    writeSome: (chunks) => (inner.writeSome === undefined ? missing() : inner.writeSome(chunks)),
    ...(inner.flush !== undefined && { flush: () => Promise.resolve(inner.flush?.()) }),
    end: () => inner.end(),
    close: () => inner.close(),
    abort: (reason) => inner.abort(reason),
    get progress(): number {
      return inner.progress ?? 0;
    },
  };
}

/**
 * The reading calls over the input of a transport. It reads only while a call waits, and neither the end of the
 * input nor a failure releases the transport, whose output may be someone else's. `close` and `abort` do.
 */
export class BufReader<Inner extends ByteSource = Transport> extends Reading<Inner> {
  constructor(inner: Inner, options?: BufReaderOptions) {
    checkSource(inner, 'The transport');
    checkOptions(options, { readerCapacity, closeTimeout });
    super(new Channel(driverOf(oneWayTransport(inner)), settingsFrom(options), READ_ONLY), inner);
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
    const settings = { ...settingsFrom({ ...options, writerCapacity: capacity, autoFlush }), aligned };
    super(new Channel(driverOf(oneWayTransport(inner)), settings, WRITE_ONLY), inner);
    const { sender } = this.channel;
    if (buffer !== undefined)
      sender.buffer.ring.useMemory(Buffer.from(buffer.buffer, buffer.byteOffset, capacity), filled);
    if (filled > 0) sender.schedule();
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
