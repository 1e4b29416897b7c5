import { attempt, type WaitOptions } from '../cancel';
import { settingsFrom, type Settings } from '../core/settings';
import { kDriver, type DriverClient } from '../drivers/driver';
import type { SocketDriver, SocketOption } from '../drivers/socket-driver';
import { closedError, type Address } from '../errors';
import { BufDuplexer } from '../handles/duplexer';
import type { ProxyHeader } from '../proxy/header';
import type { Transport } from '../transport/transport';
import { checkInteger, duration, ofType } from '../validate';
import { checkKeepAlive } from './options';

/** A buffered connection over a native socket. */
export type Connection = BufDuplexer<Socket>;

/** Every read and write is at least as large as these rings, and so bypasses them. */
const UNBUFFERED: Settings = settingsFrom({ readerCapacity: 0, writerCapacity: 1, halfOpenTimeout: 0 });
const MAX_KERNEL_BUFFER = 2 ** 30;

/**
 * A connected TCP or Unix socket. While a `BufDuplexer` owns it, `readInto`, `writeSome` and `end` reject with
 * `ERR_BUSY`, and `close` and `abort` go through that owner. The setters throw `ERR_CLOSED` after the release.
 */
export class Socket implements Transport, AsyncDisposable {
  /** Serves this socket's own calls while it has no other owner. */
  private unbuffered: Connection | undefined = undefined;
  /** Declared only, so that a socket without one pays no memory for it. */
  declare private header: ProxyHeader | undefined;

  /** @internal */
  constructor(
    /** @internal */
    readonly driver: SocketDriver,
    /**
     * The name that was given to `connect`.
     * @internal
     */
    readonly hostname?: string,
  ) {}

  /** The descriptor, which stays the library's; -1 once released. */
  get fd(): number {
    this.driver.markShared?.();
    return this.driver.fd;
  }

  get localAddress(): Address {
    return { ...(this.header?.destination ?? this.driver.localAddress) };
  }

  get remoteAddress(): Address {
    return { ...(this.header?.source ?? this.driver.remoteAddress) };
  }

  /** The header that the option `proxyProtocol` took. Its addresses stand in for the socket's own. */
  get proxyHeader(): ProxyHeader | undefined {
    return this.header;
  }

  /** Bytes taken from the kernel, apart from those that were discarded. */
  get bytesRead(): number {
    return this.driver.bytesRead;
  }

  /** Bytes handed to the kernel. */
  get bytesWritten(): number {
    return this.driver.bytesWritten;
  }

  /** @internal */
  get progress(): number {
    return this.driver.progress;
  }

  /** @internal */
  setProxyHeader(header: ProxyHeader): void {
    this.header = header;
  }

  /** Makes the socket keep the process alive, as it does at first. */
  ref(): this {
    this.driver.setReferenced(true);
    return this;
  }

  /** Lets the process exit while the socket is open. */
  unref(): this {
    this.driver.setReferenced(false);
    return this;
  }

  /** See the option `noDelay`. Does nothing on a Unix socket. */
  setNoDelay(noDelay: boolean = true): this {
    ofType('boolean')(noDelay, 'noDelay');
    return this.setTcpOption('noDelay', Number(noDelay));
  }

  /** See the option `keepAlive`. Does nothing on a Unix socket. */
  setKeepAlive(milliseconds: number): this {
    checkKeepAlive(milliseconds, 'The keep-alive time');
    return this.setTcpOption('keepAlive', milliseconds);
  }

  /**
   * How long sent bytes may go unacknowledged before the kernel fails the connection; 0 for its default. Does nothing
   * on a Unix socket, and throws `ENOTSUP` where the system lacks it.
   */
  setUserTimeout(milliseconds: number): this {
    duration(milliseconds, 'The user timeout');
    return this.setTcpOption('userTimeout', milliseconds);
  }

  /** Fixes the size of the kernel's receive buffer, within the system's bounds. */
  setReceiveBufferSize(bytes: number): this {
    checkInteger(bytes, 'The buffer size', 1, MAX_KERNEL_BUFFER);
    return this.setOption('receiveBufferSize', bytes);
  }

  /** Fixes the size of the kernel's send buffer, within the system's bounds. */
  setSendBufferSize(bytes: number): this {
    checkInteger(bytes, 'The buffer size', 1, MAX_KERNEL_BUFFER);
    return this.setOption('sendBufferSize', bytes);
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
  [kDriver](): SocketDriver {
    if (this.unbuffered !== undefined) this.driver.putBack(this.unbuffered.intoParts().unread);
    this.unbuffered = undefined;
    return this.driver;
  }

  private direct(): Connection {
    return (this.unbuffered ??= new BufDuplexer<Socket>(this, undefined, UNBUFFERED));
  }

  private owner(): DriverClient {
    return this.driver.client ?? this.direct().channel;
  }

  private setTcpOption(option: SocketOption, value: number): this {
    return this.driver.isUnix && this.driver.isOpen ? this : this.setOption(option, value);
  }

  private setOption(option: SocketOption, value: number): this {
    if (!this.driver.isOpen) throw closedError();
    this.driver.setOption(option, value);
    return this;
  }
}
