import type { WaitOptions } from '../cancel';
import { codedError } from '../errors';
import { checkDuplexer, type BufDuplexer, type OwnedReadHalf, type OwnedWriteHalf } from '../handles/duplexer';
import type { Transport } from '../transport/transport';
import { checkCodec, type Codec, type Encoder } from './codec';
import { receive, receiveAll, send } from './frames';
import { Layer } from './layer';

/** A connection that carries messages. */
export class Framed<In, Out = In, Inner extends Transport = Transport>
  extends Layer<BufDuplexer<Inner>>
  implements AsyncIterable<In>
{
  /** @internal */
  readonly codec: Codec<In, Out>;

  /** @internal */
  constructor(conn: BufDuplexer<Inner>, codec: Codec<In, Out>) {
    super(conn);
    this.codec = codec;
  }

  /**
   * The next message; null at the end. Rejects like any read, with the codec's error, or with `ERR_UNEXPECTED_EOF`
   * if the input ends inside a frame. Failing or cancelling consumes nothing, and leaves the connection open.
   */
  receive(options?: WaitOptions): Promise<In | null> {
    return receive(this.inner, this.codec, options);
  }

  /** `receive` in a loop. It ends quietly if the connection is closed. Leaving the loop closes nothing. */
  [Symbol.asyncIterator](): AsyncIterableIterator<In> {
    return receiveAll(this.inner, this.codec);
  }

  /**
   * Writes one message, and waits, fails and is cancelled as `write` is. Messages leave in call order and never
   * interleave. If the codec refuses one, nothing is sent.
   */
  send(message: Out, options?: WaitOptions): Promise<void> {
    return send(this.inner, this.codec, message, options);
  }

  /** The connection's `flush`. */
  flush(options?: WaitOptions): Promise<void> {
    return this.inner.flush(options);
  }

  /** Splits the connection. Until the halves are reunited, I/O here is `ERR_MOVED`, but closing still works. */
  split(): [FramedReceiver<In, Out, Inner>, FramedSender<Out, Inner>] {
    const [reader, writer] = this.inner.split();
    return [new FramedReceiver(reader, this), new FramedSender(writer, this.codec)];
  }
}

/** The receiving half of a `Framed`. Closing it releases the whole connection. */
export class FramedReceiver<In, Out = In, Inner extends Transport = Transport>
  extends Layer<OwnedReadHalf<Inner>>
  implements AsyncIterable<In>
{
  /** @internal */
  constructor(
    reader: OwnedReadHalf<Inner>,
    private readonly whole: Framed<In, Out, Inner>,
  ) {
    super(reader);
  }

  /** As `Framed.receive`. */
  receive(options?: WaitOptions): Promise<In | null> {
    return receive(this.inner, this.whole.codec, options);
  }

  /** `receive` in a loop. It ends quietly if the connection is closed. Leaving the loop closes nothing. */
  [Symbol.asyncIterator](): AsyncIterableIterator<In> {
    return receiveAll(this.inner, this.whole.codec);
  }

  /** Whether both halves came from one `split()`. */
  isPairOf(sender: FramedSender<Out, Inner>): boolean {
    return sender instanceof FramedSender && this.inner.isPairOf(sender.inner);
  }

  /** Gives the `Framed` back. Throws `ERR_NOT_A_PAIR`, leaving both halves usable, or `ERR_MOVED` the second time. */
  reunite(sender: FramedSender<Out, Inner>): Framed<In, Out, Inner> {
    if (!this.isPairOf(sender)) throw codedError('ERR_NOT_A_PAIR', 'These halves did not come from one split()');
    this.inner.reunite(sender.inner);
    return this.whole;
  }
}

/** The sending half of a `Framed`. Closing it releases the whole connection. */
export class FramedSender<Out, Inner extends Transport = Transport> extends Layer<OwnedWriteHalf<Inner>> {
  /** @internal */
  constructor(
    writer: OwnedWriteHalf<Inner>,
    private readonly encoder: Encoder<Out>,
  ) {
    super(writer);
  }

  /** As `Framed.send`. */
  send(message: Out, options?: WaitOptions): Promise<void> {
    return send(this.inner, this.encoder, message, options);
  }

  /** The connection's `flush`. */
  flush(options?: WaitOptions): Promise<void> {
    return this.inner.flush(options);
  }

  /** Whether both halves came from one `split()`. */
  isPairOf<In>(receiver: FramedReceiver<In, Out, Inner>): boolean {
    return receiver instanceof FramedReceiver && receiver.isPairOf(this);
  }
}

/** Messages over a connection. It buffers nothing itself, so the connection can go back to bytes at any frame. */
export function framed<In, Out, Inner extends Transport>(
  conn: BufDuplexer<Inner>,
  codec: Codec<In, Out>,
): Framed<In, Out, Inner> {
  checkDuplexer(conn);
  checkCodec(codec, 'The codec');
  return new Framed(conn, codec);
}
