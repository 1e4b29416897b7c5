import type { WriteData } from '../bytes/payload';
import { attempt, onAbort, RESOLVED, type WaitOptions } from '../cancel';
import { duplexerRules, type DuplexerOptions } from '../core/settings';
import { codedError, ignore } from '../errors';
import type { Transport } from '../transport/transport';
import { checkOptions } from '../validate';
import { BufReader, BufWriter, type ByteSink, type ByteSource } from './one-way';
import type { Delimiter, LimitOptions, LineOptions } from './reading';
import { refuse } from './writing';

/** Stands in until the first call brings a transport. */
const NO_TRANSPORT: Transport = {
  readInto: () => Promise.resolve(0),
  writeSome: () => Promise.resolve(0),
  end: () => RESOLVED,
  close: () => RESOLVED,
  abort: ignore,
};

/**
 * A `BufReader` that is given its transport at each call, and uses it only during that call. Buffered bytes carry
 * over from one transport to the next; an end or an error does not. Each call fails and is cancelled like the
 * connection's call of the same name.
 */
export class UnownedReadBuffer {
  private reader: BufReader<ByteSource>;

  constructor(options?: Pick<DuplexerOptions, 'readerCapacity'>) {
    checkOptions(options, { readerCapacity: duplexerRules.readerCapacity });
    this.reader = new BufReader(NO_TRANSPORT, options);
  }

  get readerCapacity(): number {
    return this.reader.readerCapacity;
  }

  read(source: ByteSource, options?: WaitOptions): Promise<Buffer | null> {
    return attempt(() => this.over(source).read(options));
  }

  readInto(source: ByteSource, target: Uint8Array | readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    return attempt(() => this.over(source).readInto(target, options));
  }

  readExact(source: ByteSource, count: number, options?: LimitOptions): Promise<Buffer> {
    return attempt(() => this.over(source).readExact(count, options));
  }

  peek(source: ByteSource, count: number, options?: LimitOptions): Promise<Buffer> {
    return attempt(() => this.over(source).peek(count, options));
  }

  readUntil(source: ByteSource, delimiter: Delimiter, options?: LimitOptions): Promise<Buffer | null> {
    return attempt(() => this.over(source).readUntil(delimiter, options));
  }

  skipUntil(source: ByteSource, delimiter: Delimiter, options?: LimitOptions): Promise<number> {
    return attempt(() => this.over(source).skipUntil(delimiter, options));
  }

  readLine(source: ByteSource, options?: LineOptions): Promise<string | null> {
    return attempt(() => this.over(source).readLine(options));
  }

  readToEnd(source: ByteSource, options?: LimitOptions): Promise<Buffer> {
    return attempt(() => this.over(source).readToEnd(options));
  }

  fillBuf(source: ByteSource, options?: WaitOptions): Promise<Buffer> {
    return attempt(() => this.over(source).fillBuf(options));
  }

  consume(count: number): void {
    this.reader.consume(count);
  }

  readerBuffer(): Buffer {
    return this.reader.readerBuffer();
  }

  unread(bytes: string | Uint8Array): void {
    this.reader.unread(bytes);
  }

  private over(source: ByteSource): BufReader<ByteSource> {
    if (source === this.reader.inner) return this.reader;
    const next = new BufReader(source, { readerCapacity: this.readerCapacity });
    next.unread(this.reader.intoParts().unread);
    return (this.reader = next);
  }
}

/**
 * A `BufWriter` that is given its transport at each call, and uses it only until that call settles: so nothing is
 * flushed by itself. Bytes that one transport has not taken go to the next. Each call fails and is cancelled like
 * the connection's call of the same name, and with `ERR_BUSY` while a call is using another transport.
 */
export class UnownedWriteBuffer {
  private writer: BufWriter<ByteSink>;

  constructor(private readonly options?: Pick<DuplexerOptions, 'writerCapacity' | 'maxQueuedBytes'>) {
    const { writerCapacity, maxQueuedBytes } = duplexerRules;
    checkOptions(options, { writerCapacity, maxQueuedBytes });
    this.writer = this.writerOver(NO_TRANSPORT);
  }

  get writerCapacity(): number {
    return this.writer.writerCapacity;
  }

  get queuedBytes(): number {
    return this.writer.queuedBytes;
  }

  write(sink: ByteSink, data: WriteData, options?: WaitOptions): Promise<void> {
    try {
      const writer = this.over(sink);
      const { queuedBytes } = writer;
      const written = writer.write(data, options);
      // A write that was refused keeps its own promise, which knows whether anyone looked at it.
      if (!this.sending || writer.queuedBytes === queuedBytes) return written;
      const done = written.then(() => this.finishSending(options?.signal));
      done.catch(ignore);
      return done;
    } catch (error) {
      return refuse(this.writer, error);
    }
  }

  flush(sink: ByteSink, options?: WaitOptions): Promise<void> {
    return attempt(() => this.over(sink).flush(options));
  }

  flushBuffer(sink: ByteSink, options?: WaitOptions): Promise<void> {
    return attempt(() => this.over(sink).flushBuffer(options));
  }

  writerBuffer(): Buffer {
    return this.writer.writerBuffer();
  }

  private get sending(): boolean {
    const { sender, released } = this.writer.channel;
    return sender.waitingFor !== undefined && !released;
  }

  /** A write that fills the ring resolves while the ring is still on its way. By then it is partly sent. */
  private async finishSending(signal: AbortSignal | undefined): Promise<void> {
    if (!this.sending) return;
    const { channel } = this.writer;
    const sent = channel.writer.whenSent(false);
    if (signal?.aborted === true) channel.apply('broken', signal.reason);
    await sent.finally(onAbort(signal, (reason) => channel.apply('broken', reason)));
  }

  private writerOver(sink: ByteSink): BufWriter<ByteSink> {
    return new BufWriter(sink, { ...this.options, autoFlush: false });
  }

  private over(sink: ByteSink): BufWriter<ByteSink> {
    if (sink === this.writer.inner) return this.writer;
    if (this.sending) throw codedError('ERR_BUSY', 'A call is still using another transport');
    this.writer.channel.writer.throwUnseenFailure();
    const next = this.writerOver(sink);
    // An abort has dropped the bytes.
    if (!this.writer.channel.released) void next.write(this.writer.intoParts().unwritten);
    return (this.writer = next);
  }
}
