import { Payload } from '../bytes/payload';
import { codedError, codeOf, ignore } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import type { OwnedReadHalf, OwnedWriteHalf } from '../handles/duplexer';
import { clearTimeout, nextTurn, setTimeout } from '../time/timers';
import { sizeOf } from '../transport/arguments';
import type { Transport } from '../transport/transport';
import { checkOptions, integer, ofType, type Rules } from '../validate';
import { checkDuplexer } from './arguments';
import { SocketLike } from './socket-like';
import { socketUnder } from './tls-transport';

/** Options of `toNodeStream`. */
export interface NodeStreamOptions {
  /** If false, the output ends when the peer's does, as a `net.Socket`'s does by default. Default true. */
  allowHalfOpen?: boolean | undefined;
  /** The stream's own buffering in each direction, on top of the connection's. Default: Node's. */
  highWaterMark?: number | undefined;
}

const streamRules: Rules<NodeStreamOptions> = {
  allowHalfOpen: ofType('boolean'),
  highWaterMark: integer(0, 1 << 30),
};

/** A large write is handed over in slices, so that `destroy` has no more than one of them left to deliver. */
const SLICE = 1 << 20;
/** The longest that `'close'` waits for the descriptor's release. */
const CLOSE_EVENT_DELAY = 500;

type Callback = (error?: Error | null) => void;

/** Listeners run inside promise reactions here, where a throw would turn into an unhandled rejection. */
function throwUncaught(error: unknown): void {
  process.nextTick(() => {
    throw error;
  });
}

/** A connection as a `stream.Duplex` that can stand in for a `net.Socket`. `toNodeStream` makes one. */
export class SocketStream extends SocketLike {
  /** Bytes that have entered the stream. */
  bytesRead = 0;

  /** Set for as long as the connection is this stream's. The halves are set with it. */
  private conn: BufDuplexer | undefined;
  private reader!: OwnedReadHalf;
  private writer!: OwnedWriteHalf;
  private autoFlush = true;
  private connector: AbortController | undefined;
  /** Resolves with its chunk if that came too late for the stream. */
  private reading: Promise<unknown> | undefined;
  private bytesTaken = 0;
  private progressSeen = 0;

  /** @internal Follow it with `open` or `openLater`. */
  constructor({ allowHalfOpen, highWaterMark }: NodeStreamOptions = {}, autoDestroy: boolean = true) {
    super({ allowHalfOpen, highWaterMark, autoDestroy, emitClose: false });
  }

  /** Bytes given to `write`, including those that are still buffered. */
  get bytesWritten(): number {
    return this.bytesTaken + this.writableLength;
  }

  /** @internal Whether the stream's bytes are a socket's own. */
  get isPlainSocket(): boolean {
    return this.conn === undefined || this.conn.inner === this.socket;
  }

  resetAndDestroy(): this {
    // A `net.Socket` has given the kernel what it will take by the time of a write's callback.
    if (this.conn !== undefined) this.writer.flush().catch(ignore);
    this.conn?.abort();
    return this.destroy();
  }

  /** @internal Like a `net.Socket`, it reads before anyone asks, and so notices the peer's end. */
  open(conn: BufDuplexer, paused: boolean = false): this {
    [this.reader, this.writer] = conn.split();
    this.conn = conn;
    this.socket = socketUnder(conn.inner);
    this.autoFlush = conn.channel.settings.autoFlush;
    void conn.closed.then((error) => this.onReleased(error));
    if (paused) this.pause();
    else this.read(0);
    return this;
  }

  /** @internal Destroying the stream cancels `connect`. */
  openLater(connect: (signal: AbortSignal) => Promise<BufDuplexer>): this {
    this.connecting = true;
    this.connector = new AbortController();
    const onConnected = (conn: BufDuplexer): void => {
      if (this.destroyed) {
        conn.abort();
        return;
      }
      this.connecting = false;
      this.idleTimer?.refresh();
      this.open(conn).emit('connect');
      this.emit('ready');
    };
    connect(this.connector.signal)
      .then(onConnected, (error: unknown) => this.destroy(error as Error))
      .catch(throwUncaught);
    return this;
  }

  /** @internal Destroys the stream and gives its connection back, with no read under way. */
  async detach<Inner extends Transport>(): Promise<BufDuplexer<Inner>> {
    const { reader, reading } = this;
    this.conn = undefined;
    this.destroy();
    if (reading !== undefined) {
      reader.setReadDeadline(new Date(0));
      const late = await reading;
      reader.setReadDeadline(null);
      if (late instanceof Buffer) reader.unread(late);
    }
    return reader.reunite(this.writer) as BufDuplexer<Inner>;
  }

  /** @internal A program's own `push` makes Node ask again while a read is waiting. */
  override _read(): void {
    if (this.conn !== undefined) this.reading ??= this.reader.read().then(this.onInput, this.onInputError);
    else if (this.connecting) this.once('connect', () => this._read());
  }

  /** @internal */
  override _write(chunk: Buffer, _encoding: unknown, done: Callback): void {
    if (this.tryWrite(chunk)) done();
    else this.writeLater([chunk], 0, done);
  }

  /** @internal */
  override _writev(writes: { chunk: Buffer }[], done: Callback): void {
    let taken = 0;
    for (let index = 0; index < writes.length; index++) {
      const { chunk } = writes[index] as { chunk: Buffer };
      if (!this.tryWrite(chunk)) {
        const rest = writes.slice(index).map((write) => write.chunk);
        this.writeLater(rest, taken, done);
        return;
      }
      taken += chunk.length;
    }
    done();
  }

  /** @internal */
  override _final(done: Callback): void {
    if (this.connecting) this.once('connect', () => this._final(done));
    else if (this.conn === undefined) done();
    else this.report(this.writer.end(), done);
  }

  /** @internal A write's callback means that the connection has the bytes, so the connection is closed, not aborted. */
  override _destroy(error: Error | null, done: Callback): void {
    const { conn } = this;
    this.conn = undefined;
    this.connecting = false;
    this.connector?.abort();
    clearTimeout(this.idleTimer);
    this.idleTimer = undefined;
    done(error);

    let timer: NodeJS.Timeout | undefined;
    let emitted = false;
    const emitClose = (): void => {
      clearTimeout(timer);
      if (!emitted) process.nextTick(() => this.emit('close', error !== null));
      emitted = true;
    };
    if (conn === undefined || conn.channel.released) emitClose();
    else timer = setTimeout(emitClose, CLOSE_EVENT_DELAY).unref();
    conn?.close().then(emitClose, emitClose);
  }

  /** @internal A write that is slow but moving is no timeout. */
  protected override onIdle(): void {
    const progress = this.conn === undefined ? 0 : this.conn.channel.progress;
    const moving = this.writableLength > 0 && progress !== this.progressSeen;
    this.progressSeen = progress;
    if (moving) this.idleTimer?.refresh();
    else this.emit('timeout');
  }

  private readonly onInput = (chunk: Buffer | null): Buffer | null => {
    this.reading = undefined;
    if (this.conn === undefined) return chunk;
    this.idleTimer?.refresh();
    try {
      this.bytesRead += chunk?.length ?? 0;
      this.push(chunk);
      // Emits 'end' even if nothing is listening for data.
      if (chunk === null) this.read(0);
    } catch (error) {
      throwUncaught(error);
    }
    return null;
  };

  private readonly onInputError = (error: unknown): void => {
    this.reading = undefined;
    if (this.conn === undefined) return;
    // Destroying drops the stream's buffer, so a consumer that is reading gets one turn to empty it.
    if (this.readableLength > 0) void nextTurn().then(() => this.fail(error));
    else this.fail(error);
  };

  /** A failure waits behind the input that came before it. If that ends cleanly, no read will report the failure. */
  private onReleased(error: unknown): void {
    if (this.conn?.channel.closedByOwner === true || (error !== undefined && this.readableEnded)) this.fail(error);
    else if (error !== undefined) this.once('end', () => this.fail(error));
  }

  /** Being closed from this side is no error. */
  private fail(error: unknown): void {
    this.destroy(codeOf(error) === 'ERR_CLOSED' ? undefined : (error as Error));
  }

  private tryWrite(chunk: Buffer): boolean {
    if (this.conn === undefined || !this.autoFlush) return false;
    try {
      if (!this.writer.tryWrite(chunk)) return false;
    } catch {
      // `write` reports the same error.
      return false;
    }
    this.bytesTaken += chunk.length;
    this.idleTimer?.refresh();
    return true;
  }

  /** Until `done`, the `taken` bytes of this batch still count in `writableLength`. */
  private writeLater(chunks: Buffer[], taken: number, done: Callback): void {
    this.bytesTaken -= taken;
    const size = chunks.reduce((total, chunk) => total + chunk.length, taken);
    this.report(this.writeInSlices(chunks), (error) => {
      if (!error) this.bytesTaken += size;
      done(error);
    });
  }

  private async writeInSlices(chunks: Buffer[]): Promise<void> {
    if (this.connecting) await new Promise((resolve) => this.once('connect', resolve).once('close', resolve));
    const payload = new Payload(chunks);
    do {
      if (this.conn === undefined) throw codedError('ERR_STREAM_DESTROYED', 'The stream was destroyed during a write');
      const slice = payload.peek(SLICE);
      this.idleTimer?.refresh();
      const size = sizeOf(slice);
      await this.writer.write(slice);
      payload.advance(size);
    } while (payload.remaining > 0);
    if (!this.autoFlush) await this.writer.flush();
    this.idleTimer?.refresh();
  }

  private report(work: Promise<void>, done: Callback): void {
    const onError = (error: unknown): void => {
      this.fail(error);
      done(error as Error);
    };
    // A consumer that is reading gets one turn to take the input that came before the failure.
    work
      .then(
        () => done(),
        (error: unknown) => (this.destroyed ? onError(error) : nextTurn().then(() => onError(error))),
      )
      .catch(throwUncaught);
  }
}

/**
 * Wraps a connection in a `stream.Duplex` with the properties and methods that programs use on a `net.Socket`. Chunks
 * are the consumer's to keep. I/O on `conn` is `ERR_MOVED` from then on; closing it destroys the stream.
 *
 * `destroy()` closes the connection as `close()` does: bytes whose write callback has run are delivered, and the
 * descriptor is released whatever the peer does. `resetAndDestroy()` aborts it.
 *
 * @throws `TypeError` for a bad argument, and `ERR_MOVED` if `conn` has been split or wrapped already.
 */
export function toNodeStream(conn: BufDuplexer, options?: NodeStreamOptions): SocketStream {
  checkDuplexer(conn);
  checkOptions(options, streamRules);
  return new SocketStream(options).open(conn);
}
