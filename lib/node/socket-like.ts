import { isIPv6, type AddressInfo } from 'node:net';
import { Duplex } from 'node:stream';

import { rangeError, type Address } from '../errors';
import type { Socket } from '../socket/socket';
import { clearTimeout, setTimeout } from '../time/timers';
import { MAX_DELAY, mustBe, ofType } from '../validate';

const DEFAULT_KEEP_ALIVE = 60_000;
const MAX_KEEP_ALIVE = 32_767_000;

function familyOf(host: string | undefined): string | undefined {
  if (host === undefined) return undefined;
  return isIPv6(host) ? 'IPv6' : 'IPv4';
}

/** @internal A TCP address in Node's shape. Any other is `{}`, as in Node. */
export function toAddressInfo(address: Address | undefined): AddressInfo | Record<string, never> {
  if (address?.host === undefined) return {};
  return { address: address.host, family: familyOf(address.host) as string, port: address.port };
}

/**
 * What a `net.Socket` has beyond a Duplex. Over a transport that is no socket, the addresses are undefined and the
 * socket options do nothing.
 */
export abstract class SocketLike extends Duplex {
  /** True while an `Agent` is still connecting. */
  connecting = false;
  /** The last value given to `setTimeout`. */
  timeout: number | undefined;

  /** @internal */
  protected socket: Socket | undefined;
  /** @internal Refreshed by every read and write. */
  protected idleTimer: NodeJS.Timeout | undefined;

  get pending(): boolean {
    return this.connecting || this.destroyed;
  }

  get readyState(): 'opening' | 'open' | 'readOnly' | 'writeOnly' | 'closed' {
    if (this.connecting) return 'opening';
    if (this.readable) return this.writable ? 'open' : 'readOnly';
    return this.writable ? 'writeOnly' : 'closed';
  }

  get bufferSize(): number {
    return this.writableLength;
  }

  get localAddress(): string | undefined {
    return this.socket?.localAddress.host;
  }

  get localPort(): number | undefined {
    return this.socket?.localAddress.port;
  }

  get localFamily(): string | undefined {
    return familyOf(this.localAddress);
  }

  get remoteAddress(): string | undefined {
    return this.socket?.remoteAddress.host;
  }

  get remotePort(): number | undefined {
    return this.socket?.remoteAddress.port;
  }

  get remoteFamily(): string | undefined {
    return familyOf(this.remoteAddress);
  }

  address(): AddressInfo | Record<string, never> {
    return toAddressInfo(this.socket?.localAddress);
  }

  /** Emits `'timeout'` after `timeout` ms in which nothing moved, and closes nothing. 0 turns it off. */
  setTimeout(timeout: number, callback?: () => void): this {
    if (typeof timeout !== 'number') throw mustBe('The timeout', 'a number', timeout);
    if (!Number.isFinite(timeout) || timeout < 0) throw rangeError(`The timeout must be 0 or more, not ${timeout}`);
    if (callback !== undefined) ofType('function')(callback, 'The callback');
    if (this.destroyed) return this;
    this.timeout = timeout;
    clearTimeout(this.idleTimer);
    this.idleTimer = timeout > 0 ? setTimeout(() => this.onIdle(), Math.min(timeout, MAX_DELAY)).unref() : undefined;
    if (callback === undefined) return this;
    return timeout > 0 ? this.once('timeout', callback) : this.off('timeout', callback);
  }

  setNoDelay(noDelay: boolean = true): this {
    return this.configure((socket) => socket.setNoDelay(Boolean(noDelay as unknown)));
  }

  /** An `initialDelay` below one second, or none, means 60 s. */
  setKeepAlive(enable: boolean = false, initialDelay: number = 0): this {
    const delay = initialDelay >= 1000 ? Math.min(Math.floor(initialDelay), MAX_KEEP_ALIVE) : DEFAULT_KEEP_ALIVE;
    return this.configure((socket) => socket.setKeepAlive(enable ? delay : 0));
  }

  ref(): this {
    return this.configure((socket) => socket.ref());
  }

  unref(): this {
    return this.configure((socket) => socket.unref());
  }

  /** Ends the output, and destroys the stream once that has been sent. */
  destroySoon(): void {
    if (this.writable) this.end();
    if (this.writableFinished) this.destroy();
    else this.once('finish', () => this.destroy());
  }

  /** Resets the connection and destroys the stream. Unsent bytes are dropped, and the descriptor is gone on return. */
  abstract resetAndDestroy(): this;

  /** @internal */
  protected abstract onIdle(): void;

  /** As in Node, an option waits for the connection, and does nothing after its end. */
  private configure(apply: (socket: Socket) => void): this {
    if (this.connecting) this.once('connect', () => this.configure(apply));
    else if (!this.destroyed && this.socket !== undefined && this.socket.fd >= 0) apply(this.socket);
    return this;
  }
}
