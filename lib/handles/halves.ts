import type { WaitOptions } from '../cancel';
import { codedError } from '../errors';
import type { Transport } from '../transport/transport';
import type { BufDuplexer } from './duplexer';
import { lendReader, lendWriter, type LeasedReader, type LeasedWriter, type LendOptions } from './loans';
import { Reading } from './reading';
import { Writing } from './writing';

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
    this.role = writer.role = 'moved';
    this.whole.role = 'owner';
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
