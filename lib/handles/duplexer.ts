import type { WaitOptions } from '../cancel';
import { Channel } from '../core/channel';
import { duplexerRules, settingsFrom, type DuplexerOptions, type Settings } from '../core/settings';
import { driverOf } from '../drivers/transport-driver';
import { codedError } from '../errors';
import { checkTransport, type Transport } from '../transport/transport';
import { checkOptions, mustBe } from '../validate';
import { lendReader, lendWriter, type LeasedReader, type LeasedWriter, type LendOptions } from './loans';
import { Reading } from './reading';
import { intoInner, intoParts, type Parts, type Unwrapped } from './unwrap';
import { Writing } from './writing';

/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging, @typescript-eslint/no-empty-object-type --
   A class has one parent. The other's methods are copied below it. */
export interface BufDuplexer<Inner extends Transport = Transport> extends Writing<Inner> {}

/** A buffered two-way connection over any `Transport`, which it owns. */
export class BufDuplexer<Inner extends Transport = Transport> extends Reading<Inner> {
  /** Throws a `TypeError` or `RangeError` that names a bad option, and `ERR_BUSY` for a socket that has an owner. */
  constructor(transport: Inner, options?: DuplexerOptions);
  /** @internal With a channel, it takes the place of a handle that has moved. */
  constructor(transport: Inner, options: undefined, checked: Settings | Channel);
  constructor(transport: Inner, options?: DuplexerOptions, checked?: Settings | Channel) {
    if (checked === undefined) checkTransport(transport, 'The transport');
    checkOptions(options, duplexerRules);
    const given = checked ?? settingsFrom(options);
    super(given instanceof Channel ? given : new Channel(driverOf(transport), given), transport);
  }

  /**
   * Two halves that can go separate ways: one descriptor, no lock, no copy. I/O on this duplexer is then
   * `ERR_MOVED`, as is a second `split`, but `close`, `abort` and `closed` still reach the connection.
   */
  split(): [OwnedReadHalf<Inner>, OwnedWriteHalf<Inner>] {
    const writer = new OwnedWriteHalf(this.usable(), this.inner);
    this.role = 'moved';
    return [new OwnedReadHalf(this, writer), writer];
  }

  /** Lends the input out, as `OwnedReadHalf.lend` does. */
  lend(options?: LendOptions): Promise<LeasedReader<Inner>> {
    return lendReader(this, options);
  }

  /** Lends the output out, as `OwnedWriteHalf.lend` does. */
  lendWriter(options?: WaitOptions): Promise<LeasedWriter<Inner>> {
    return lendWriter(this, options);
  }

  /**
   * Flushes and gives the transport up. It rejects like `flush`, or with `ERR_BUSY` while a read waits or a loan is
   * out. If it fails or is cancelled, the duplexer is still yours.
   */
  intoInner(options?: WaitOptions): Promise<Unwrapped<Inner>> {
    return intoInner(this, options);
  }

  /**
   * Gives the transport up with no I/O, also after a failure. Writes that were waiting reject with `ERR_MOVED`, and
   * their bytes are in `unwritten`. Afterwards I/O is `ERR_MOVED`, and closing does nothing. Throws `ERR_CLOSED`, or
   * `ERR_BUSY` while a read, a loan or a call to the transport is under way.
   */
  intoParts(): Parts<Inner> {
    return intoParts(this);
  }
}

for (const [name, member] of Object.entries(Object.getOwnPropertyDescriptors(Writing.prototype))) {
  if (name !== 'constructor') Object.defineProperty(BufDuplexer.prototype, name, member);
}

/** @internal */
export function checkDuplexer(conn: unknown, name: string = 'The connection'): void {
  if (!(conn instanceof BufDuplexer)) throw mustBe(name, 'a BufDuplexer', conn);
}

/** The reading half of a split connection. Closing it releases the whole connection. */
export class OwnedReadHalf<Inner extends Transport = Transport> extends Reading<Inner> {
  /** @internal */
  constructor(
    private readonly whole: BufDuplexer<Inner>,
    private readonly twin: OwnedWriteHalf<Inner>,
  ) {
    super(whole.channel, whole.inner);
  }

  /** Whether both halves came from one `split()`. */
  isPairOf(writer: OwnedWriteHalf): boolean {
    return writer === this.twin;
  }

  /**
   * Gives the duplexer back; I/O on the halves is then `ERR_MOVED`. Throws `ERR_NOT_A_PAIR`, leaving both halves
   * usable, or `ERR_MOVED` if they were reunited already.
   */
  reunite(writer: OwnedWriteHalf<Inner>): BufDuplexer<Inner> {
    if (!this.isPairOf(writer)) throw codedError('ERR_NOT_A_PAIR', 'These halves did not come from one split()');
    this.usable();
    this.role = 'moved';
    writer.setRole('moved');
    this.whole.setRole('owner');
    return this.whole;
  }

  /**
   * Lends the input out; this half's reads wait until the loan is finished. Loans are served in order. Rejects with
   * `ERR_BUSY` while a read waits, `ERR_CLOSED` or `ERR_MOVED`. Cancelling gives up the place in line.
   */
  lend(options?: LendOptions): Promise<LeasedReader<Inner>> {
    return lendReader(this, options);
  }
}

/** The writing half of a split connection. Closing it releases the whole connection. */
export class OwnedWriteHalf<Inner extends Transport = Transport> extends Writing<Inner> {
  /** Whether both halves came from one `split()`. */
  isPairOf(reader: OwnedReadHalf): boolean {
    return reader instanceof OwnedReadHalf && reader.isPairOf(this);
  }

  /**
   * Lends the output out; this half's writes wait until the loan is finished. Loans are served in order. Rejects
   * where `write` would. Cancelling gives up the place in line.
   */
  lend(options?: WaitOptions): Promise<LeasedWriter<Inner>> {
    return lendWriter(this, options);
  }
}
