import type { AddressInfo } from 'node:net';
import { Duplex } from 'node:stream';

import { rangeError } from '../errors';
import type { Socket } from '../socket/socket';
import { clearTimeout, setTimeout } from '../time/timers';
import { MAX_DELAY, mustBe, ofType } from '../validate';
import { familyOf, toAddressInfo } from './addresses';
import type { StreamHandle } from './stream-handle';

/**
 * What a `net.Socket` has beyond a Duplex. Over a transport that is no socket, the addresses are undefined and the
 * socket options do nothing.
 */
export abstract class SocketLike extends Duplex {
  /** True from `connect()` until `'connect'`. */
  connecting = false;
  /** The last value given to `setTimeout`. */
  timeout: number | undefined = undefined;

  /** @internal Set while the stream has a connection. Node's own modules look for it under this name. */
  _handle: StreamHandle | null = null;
  /** @internal Outlasts the handle, for the addresses. */
  protected socket: Socket | undefined = undefined;
  /** @internal Refreshed by every read and write. */
  protected idleTimer: NodeJS.Timeout | undefined = undefined;

  get pending(): boolean {
    return this._handle === null;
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
    return this.configure((handle) => handle.setNoDelay(Boolean(noDelay as unknown)));
  }

  /** An `initialDelay` below one second, or none, means 60 s. */
  setKeepAlive(enable: boolean = false, initialDelay: number = 0): this {
    return this.configure((handle) => handle.setKeepAlive(enable, initialDelay));
  }

  ref(): this {
    return this.configure((handle) => handle.setReferenced(true));
  }

  unref(): this {
    return this.configure((handle) => handle.setReferenced(false));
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
  private configure(apply: (handle: StreamHandle) => void): this {
    if (this._handle !== null) apply(this._handle);
    else if (!this.destroyed) this.once('connect', () => this.configure(apply));
    return this;
  }
}
