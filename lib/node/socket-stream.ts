import { channel } from 'node:diagnostics_channel';
import type { Duplex } from 'node:stream';
import type { PeerCertificate } from 'node:tls';

import { EMPTY } from '../bytes/ring';
import { codedError, ignore } from '../errors';
import { checkDuplexer, type BufDuplexer } from '../handles/duplexer';
import { nextTick, queueCallback } from '../time/callbacks';
import { clearTimeout } from '../time/timers';
import { checkOptions, integer, ofType, type Rules } from '../validate';
import { dial, parseConnectArguments, type ConnectArguments, type StreamConnectOptions } from './dial';
import type { Callback } from './pending-writes';
import { sessionFactsOf } from './session-facts';
import { SocketLike } from './socket-like';
import { StreamHandle, type Chunk } from './stream-handle';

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

const connecting = channel('net.client.socket');

interface Write {
  readonly chunk: Chunk;
  readonly encoding: BufferEncoding;
}

/** A connection takes strings as UTF-8. */
function encode(chunk: Chunk, encoding: BufferEncoding): Chunk {
  return typeof chunk === 'string' && encoding !== 'utf8' && chunk !== '' ? Buffer.from(chunk, encoding) : chunk;
}

/** Destroys a stream with an error that Node would not have had, so that only a program that listens gets it. */
function destroyQuietly(stream: Duplex, error: Error): void {
  if (stream.listenerCount('error') === 0) stream.destroy();
  // The listener may be that of `pipe`, which throws the error unless there is another.
  else stream.once('error', ignore).destroy(error);
}

/** A connection as a `stream.Duplex` that can stand in for a `net.Socket`. */
export class SocketStream extends SocketLike {
  /** Bytes that have entered the stream. */
  bytesRead = 0;
  /** True over TLS. This and the next five are there only then, and mean what they do on a `TLSSocket`. */
  declare readonly encrypted?: true;
  declare readonly alpnProtocol?: string | false;
  declare readonly authorized?: boolean;
  declare readonly authorizationError?: string | Error | null;
  declare readonly servername?: string | false;
  declare readonly getPeerCertificate?: (detailed?: boolean) => PeerCertificate;
  /** The addresses that `connect()` has tried, as `ip:port`, if the name had several. */
  declare autoSelectFamilyAttemptedAddresses: string[];

  /** Set while it connects. */
  private connector: AbortController | undefined = undefined;
  /** What `bytesWritten` counts outside the handle: before there is one, and after. */
  private bytesTaken = 0;
  private progressSeen = 0;

  /** @internal Follow it with `open` or `connect`. */
  constructor({ allowHalfOpen, highWaterMark }: NodeStreamOptions = {}) {
    super({ allowHalfOpen, highWaterMark, emitClose: false, decodeStrings: false });
  }

  /** Bytes given to `write`, including those that are still buffered. */
  get bytesWritten(): number {
    const { writableBuffer } = this as unknown as { writableBuffer: Write[] };
    const taken = this._handle?.bytesWritten ?? this.bytesTaken;
    return writableBuffer.reduce((total, { chunk, encoding }) => total + Buffer.byteLength(chunk, encoding), taken);
  }

  /**
   * Connects as a `net.Socket` does: a stream from `createConnection()`, or again one that has closed. A failure is an
   * `'error'` event, and `destroy()` cancels it.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   */
  connect(target: StreamConnectOptions | number | string, listener?: () => void): this;
  connect(port: number | string, host?: string, listener?: () => void): this;
  connect(...args: ConnectArguments): this {
    const [options, listener] = parseConnectArguments(args);
    if (this.connecting || this._handle !== null) {
      return this.destroy(codedError(this.connecting ? 'EALREADY' : 'EISCONN', 'The stream has a connection already'));
    }
    if (this.destroyed) this.revive();
    if (listener !== undefined) this.once('connect', listener);
    if (options.keepAlive) this.setKeepAlive(true, options.keepAliveInitialDelay);
    const { signal } = (this.connector = new AbortController());
    this.connecting = true;
    this.idleTimer?.refresh();
    if (connecting.hasSubscribers) connecting.publish({ socket: this });
    dial(this, options, signal).then(
      (conn) => queueCallback(() => (signal.aborted ? void conn.shutdown().catch(ignore) : this.onConnected(conn))),
      (error: unknown) => queueCallback(() => signal.aborted || this.destroy(error as Error)),
    );
    return this;
  }

  resetAndDestroy(): this {
    if (this.connecting) return this.once('connect', () => this.resetAndDestroy());
    this._handle?.reset();
    return this.destroy();
  }

  /** @internal Like a `net.Socket`, it reads before anyone asks, and so notices the peer's end. */
  open(handle: StreamHandle, paused: boolean = false): this {
    this.useHandle(handle);
    if (paused) this.pause();
    else this.read(0);
    return this;
  }

  /** @internal Node calls back a write that the kernel has taken, and ours may still be in the ring. */
  override write(chunk: unknown, encoding?: BufferEncoding | Callback, callback?: Callback): boolean {
    if (typeof encoding === 'function') return this.write(chunk, undefined, encoding);
    if (this.writableEnded && this.readableEnded && !this.allowHalfOpen) return this.refuseAfterPeerEnd(callback);
    if (typeof callback !== 'function') return super.write(chunk, encoding as BufferEncoding);
    const handle = this._handle;
    return super.write(chunk, encoding as BufferEncoding, (error) => {
      const sender = handle ?? this._handle;
      if (error || sender === null) callback(error);
      else sender.whenSent((failure) => callback(failure ?? null));
    });
  }

  /** @internal */
  override _read(): void {
    if (this._handle !== null) this._handle.readStart();
    else this.once('connect', () => this._handle?.readStart());
  }

  /** @internal */
  override _write(chunk: Chunk, encoding: BufferEncoding, done: Callback): void {
    this.sendChunks([encode(chunk, encoding)], done);
  }

  /** @internal */
  override _writev(writes: Write[], done: Callback): void {
    this.sendChunks(
      writes.map(({ chunk, encoding }) => encode(chunk, encoding)),
      done,
    );
  }

  /** @internal */
  override _final(done: Callback): void {
    if (this._handle !== null) this._handle.shutdown(done);
    else if (!this.destroyed) this.once('connect', () => this._final(done));
  }

  /** @internal */
  override _destroy(error: Error | null, done: Callback): void {
    const handle = this._handle;
    const emitClose = (): void => void this.emit('close', error !== null);
    this._handle = null;
    this.connecting = false;
    this.connector?.abort();
    clearTimeout(this.idleTimer);
    this.idleTimer = undefined;
    this.bytesTaken = handle?.bytesWritten ?? this.bytesTaken;
    if (handle === null) queueCallback(emitClose);
    else handle.close(emitClose);
    done(error);
  }

  /** @internal A chunk that the program keeps must not hold on to others. */
  allocate(count: number): Buffer {
    return Buffer.allocUnsafeSlow(count);
  }

  /** @internal */
  onInput(bytes: Buffer): void {
    const flows = this.readableFlowing === true && this.readableLength === 0 && this.readableEncoding === null;
    this.idleTimer?.refresh();
    this.bytesRead += bytes.length;
    // `push` would emit it too, and then take a tick to ask for the input that is coming anyway.
    if (flows && this.readableDidRead && this.listenerCount('data') > 0) {
      this.emit('data', bytes);
      // If node:http has stopped the handle, the stream must know that no read is under way.
      if (this._handle?.reading === false) this.push(EMPTY);
    } else if (!this.push(bytes)) {
      this._handle?.readStop();
    }
  }

  /** @internal */
  onInputEnd(): void {
    this.idleTimer?.refresh();
    this.push(null);
    // Emits 'end' even if nothing is listening for data.
    this.read(0);
  }

  /** @internal */
  onFailure(error: Error | undefined): void {
    this.destroy(error);
  }

  /** @internal */
  onQuietFailure(error: Error, inputEnded: boolean): void {
    if (inputEnded && !this.readableEnded) this.once('end', () => destroyQuietly(this, error));
    else destroyQuietly(this, error);
  }

  /** @internal A write that is slow but moving is no timeout. */
  protected override onIdle(): void {
    const progress = this._handle?.conn.progress ?? 0;
    const moving = this.writableLength > 0 && progress !== this.progressSeen;
    this.progressSeen = progress;
    if (moving) this.idleTimer?.refresh();
    else this.emit('timeout');
  }

  private useHandle(handle: StreamHandle): void {
    this._handle = handle;
    this.socket = handle.socket;
    Object.assign(this, sessionFactsOf(handle.conn.inner));
    handle.open(this);
  }

  private onConnected(conn: BufDuplexer): void {
    this.connector = undefined;
    this.connecting = false;
    this.idleTimer?.refresh();
    this.useHandle(new StreamHandle(conn));
    this.emit('connect');
    this.emit('ready');
    if (this.encrypted === true) this.emit('secureConnect');
    if (!this.isPaused()) this.read(0);
  }

  private revive(): void {
    (this as unknown as { _undestroy(): void })._undestroy();
    this.socket = undefined;
    this.bytesRead = this.bytesTaken = 0;
  }

  private sendChunks(chunks: Chunk[], done: Callback): void {
    if (this._handle === null) {
      this.sendWhenConnected(chunks, done);
      return;
    }
    this.idleTimer?.refresh();
    const taken = this._handle.write(chunks, (error) => {
      this.idleTimer?.refresh();
      done(error);
    });
    if (taken) done();
  }

  private sendWhenConnected(chunks: Chunk[], done: Callback): void {
    if (!this.connecting) {
      done(codedError('ERR_SOCKET_CLOSED', 'Socket is closed'));
      return;
    }
    const onClose = (): void => {
      this.off('connect', onConnect);
      done(codedError('ERR_SOCKET_CLOSED_BEFORE_CONNECTION', 'Socket closed before the connection was established'));
    };
    const onConnect = (): void => this.off('close', onClose).sendChunks(chunks, done);
    this.bytesTaken = chunks.reduce((total, chunk) => total + Buffer.byteLength(chunk), 0);
    this.once('connect', onConnect).once('close', onClose);
  }

  private refuseAfterPeerEnd(callback: Callback | undefined): false {
    const error = codedError('EPIPE', 'This socket has been ended by the other party');
    if (typeof callback === 'function') nextTick(callback, error);
    this.destroy(error);
    return false;
  }
}

/**
 * Wraps a connection in a `stream.Duplex` that behaves as a `net.Socket` does. Chunks are the consumer's to keep. I/O
 * on `conn` is `ERR_MOVED` from then on; closing it destroys the stream.
 *
 * `destroy()` delivers the writes that have been taken, and releases the descriptor whatever the peer does.
 * `resetAndDestroy()` aborts the connection.
 *
 * @throws `TypeError` for a bad argument, and `ERR_MOVED` if `conn` has been split or wrapped already.
 */
export function toNodeStream(conn: BufDuplexer, options?: NodeStreamOptions): SocketStream {
  checkDuplexer(conn);
  checkOptions(options, streamRules);
  return new SocketStream(options).open(new StreamHandle(conn));
}
