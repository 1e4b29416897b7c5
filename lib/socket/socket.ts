import { KEEP_ALIVE_SECONDS, NO_DELAY, RECEIVE_BUFFER_SIZE, SEND_BUFFER_SIZE, USER_TIMEOUT } from '../addon/addon';
import { checked, addon } from '../addon/descriptor';
import type { SocketPort } from '../addon/native-driver';
import { attempt, type WaitOptions } from '../cancel';
import { settingsFrom, type Settings } from '../core/settings';
import { kPort, type PortClient } from '../drivers/driver';
import { closedError, type Address } from '../errors';
import { BufDuplexer } from '../handles/duplexer';
import type { Transport } from '../transport/transport';
import { checkInteger, duration, ofType } from '../validate';
import { checkKeepAlive, parseAddress, toSeconds } from './options';

/** A buffered connection over a native socket. */
export type Connection = BufDuplexer<Socket>;

/** Every read and write is as large as these rings, and so bypasses them. */
const UNBUFFERED: Settings = settingsFrom({ readerCapacity: 1, writerCapacity: 1, halfOpenTimeout: 0 });
const MAX_KERNEL_BUFFER = 2 ** 30;

/**
 * A connected TCP or Unix socket. While a `BufDuplexer` owns it, `readInto`, `writeSome` and `end` reject with
 * `ERR_BUSY`, and `close` and `abort` go through that owner. The setters throw `ERR_CLOSED` after the release.
 */
export class Socket implements Transport, AsyncDisposable {
  /**
   * The name that was given to `connect`.
   * @internal
   */
  hostname: string | undefined;
  /** Serves this socket's own calls while it has no other owner. */
  private unbuffered: Connection | undefined;

  /** @internal */
  constructor(
    private readonly port: SocketPort,
    private local: Address | string,
    private remote: Address | string,
  ) {}

  /** The descriptor, which stays the library's; -1 once released. */
  get fd(): number {
    return this.port.fd;
  }

  get localAddress(): Address {
    if (typeof this.local === 'string') this.local = parseAddress(this.local);
    return { ...this.local };
  }

  get remoteAddress(): Address {
    if (typeof this.remote === 'string') this.remote = parseAddress(this.remote);
    return { ...this.remote };
  }

  /** Bytes taken from the kernel, apart from those that were discarded. */
  get bytesRead(): number {
    this.port.updateCounts();
    return this.port.bytesRead;
  }

  /** Bytes handed to the kernel. */
  get bytesWritten(): number {
    this.port.updateCounts();
    return this.port.bytesWritten;
  }

  /** @internal */
  get progress(): number {
    return this.port.progress;
  }

  /** Makes the socket keep the process alive, as it does at first. */
  ref(): this {
    this.port.setReferenced(true);
    return this;
  }

  /** Lets the process exit while the socket is open. */
  unref(): this {
    this.port.setReferenced(false);
    return this;
  }

  /** See the option `noDelay`. Does nothing on a Unix socket. */
  setNoDelay(noDelay: boolean = true): this {
    ofType('boolean')(noDelay, 'noDelay');
    return this.setTcpOption(NO_DELAY, Number(noDelay));
  }

  /** See the option `keepAlive`. Does nothing on a Unix socket. */
  setKeepAlive(milliseconds: number): this {
    checkKeepAlive(milliseconds, 'The keep-alive time');
    return this.setTcpOption(KEEP_ALIVE_SECONDS, toSeconds(milliseconds));
  }

  /**
   * How long sent bytes may go unacknowledged before the kernel fails the connection; 0 for its default. Does nothing
   * on a Unix socket, and throws `ENOTSUP` where the system lacks it.
   */
  setUserTimeout(milliseconds: number): this {
    duration(milliseconds, 'The user timeout');
    return this.setTcpOption(USER_TIMEOUT, milliseconds);
  }

  /** Fixes the size of the kernel's receive buffer, within the system's bounds. */
  setReceiveBufferSize(bytes: number): this {
    checkInteger(bytes, 'The buffer size', 1, MAX_KERNEL_BUFFER);
    return this.setOption(RECEIVE_BUFFER_SIZE, bytes);
  }

  /** Fixes the size of the kernel's send buffer, within the system's bounds. */
  setSendBufferSize(bytes: number): this {
    checkInteger(bytes, 'The buffer size', 1, MAX_KERNEL_BUFFER);
    return this.setOption(SEND_BUFFER_SIZE, bytes);
  }

  /** Fails and is cancelled like `BufDuplexer.readInto`. */
  readInto(target: Uint8Array, options?: WaitOptions): Promise<number> {
    return attempt(() => this.direct().readInto(target, options));
  }

  /** Takes all of `chunks`. Fails and is cancelled like `BufDuplexer.write`. */
  writeSome(chunks: readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    return attempt(() => this.direct().writeSome(chunks, options));
  }

  /** Sends FIN. Rejects with the socket's error. */
  end(): Promise<void> {
    return attempt(() => this.direct().end());
  }

  /** See `BufDuplexer.close`. */
  close(): Promise<void> {
    return this.owner().close();
  }

  /** See `BufDuplexer.abort`. */
  abort(reason?: unknown): void {
    this.owner().abort(reason);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.owner().dispose();
  }

  /** @internal */
  [kPort](): SocketPort {
    if (this.unbuffered !== undefined) this.port.putBack(this.unbuffered.intoParts().unread);
    this.unbuffered = undefined;
    return this.port;
  }

  private direct(): Connection {
    if (this.unbuffered === undefined) {
      this.unbuffered = new BufDuplexer<Socket>(this, undefined, UNBUFFERED);
      this.unbuffered.channel.reader.readAhead = 0;
    }
    return this.unbuffered;
  }

  private owner(): PortClient {
    return this.port.client ?? this.direct().channel;
  }

  private setTcpOption(option: number, value: number): this {
    return this.port.isUnix && this.fd >= 0 ? this : this.setOption(option, value);
  }

  private setOption(option: number, value: number): this {
    if (this.fd < 0) throw closedError();
    checked(addon().setOption(this.fd, option, value), 'setsockopt');
    return this;
  }
}
