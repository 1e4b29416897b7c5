import { Socket as NetSocket } from 'node:net';
import { PassThrough } from 'node:stream';
import { createSecureContext, TLSSocket } from 'node:tls';

import type { CodedError } from '../errors';
import { fillAddressInfo } from './addresses';
import { afterBatch, type Callback } from './pending-writes';
import { sessionFactsOf } from './session-facts';
import type { HandleOwner, StreamHandle } from './stream-handle';

/** Node's native handle whose system calls are JavaScript methods. It puts one under every Duplex that it wraps. */
interface JsStream {
  readBuffer(bytes: Buffer): void;
  emitEOF(): void;
  finishWrite(request: object, status: number): void;
  finishShutdown(request: object, status: number): void;
}

type JsStreamClass = new () => JsStream;

/** The options of a `net.Server` that its sockets inherit. */
export interface AcceptedOptions {
  readonly allowHalfOpen: boolean;
  readonly pauseOnConnect: boolean;
  readonly highWaterMark: number;
}

export type WrappableSocketFactory = (handle: StreamHandle, options: AcceptedOptions) => NetSocket;

/** Any failure will do for a write whose socket is being destroyed. */
const UNKNOWN_ERROR = -4094;

/** Node copies input out of this before anything else can run. */
let scratch = Buffer.alloc(0);
let factory: WrappableSocketFactory | null | undefined;

function findJsStream(): JsStreamClass | undefined {
  // With a list of its own, the context does not load Node's root certificates.
  const probe = new TLSSocket(new PassThrough(), {
    secureContext: createSecureContext({ ca: [] }),
  });
  const found = (probe as { _handle?: { _parent?: Partial<JsStream> } })._handle?._parent;
  probe.destroy();
  return found?.readBuffer === undefined ? undefined : (found.constructor as JsStreamClass);
}

function statusOf(error: Partial<CodedError> | null | undefined): number {
  return error ? (error.errno ?? UNKNOWN_ERROR) : 0;
}

function makeFactory(Base: JsStreamClass): WrappableSocketFactory {
  /** Each method that returns a number gives 0 for success, as libuv does. */
  class Bridge extends Base implements HandleOwner {
    readonly socket: NetSocket;

    constructor(
      private readonly handle: StreamHandle,
      { allowHalfOpen, pauseOnConnect, highWaterMark }: AcceptedOptions,
    ) {
      super();
      handle.open(this);
      const options = { handle: this, allowHalfOpen, pauseOnCreate: pauseOnConnect, highWaterMark };
      this.socket = Object.assign(new NetSocket(options), sessionFactsOf(handle.conn.inner));
      this.socket.resetAndDestroy = () => {
        handle.reset();
        return this.socket.destroy();
      };
    }

    allocate(count: number): Buffer {
      if (scratch.length < count) scratch = Buffer.allocUnsafeSlow(count);
      return scratch.subarray(0, count);
    }

    onInput(bytes: Buffer): void {
      this.readBuffer(bytes);
    }

    onInputEnd(): void {
      this.emitEOF();
      // The wrapper has taken the input over, so the socket itself would not tell of its end.
      this.socket.emit('end');
    }

    onFailure(error: Error | undefined): void {
      this.socket.destroy(error);
    }

    /** A server's wrappers listen for errors, and pass them on only to those who do too. */
    onQuietFailure(error: Error): void {
      this.socket.destroy(error);
    }

    isClosing(): boolean {
      return this.handle.state !== 'open';
    }

    onreadstart(): number {
      this.handle.readStart();
      return 0;
    }

    onreadstop(): number {
      this.handle.readStop();
      return 0;
    }

    /**
     * node:tls and node:http2 hold later output back until this write has finished, and drop it if they are destroyed
     * first. So it finishes as early as Node allows, which is after this call has returned.
     */
    onwrite(request: object, chunks: Buffer[]): number {
      const finish: Callback = (error) => this.finishWrite(request, statusOf(error));
      if (this.handle.write(chunks, finish)) afterBatch(() => this.handle.whenSent(finish));
      return 0;
    }

    onshutdown(request: object): number {
      this.handle.shutdown((error) => this.finishShutdown(request, statusOf(error)));
      return 0;
    }

    close(onClosed: () => void): void {
      this.handle.close(onClosed);
    }

    getsockname(out: object): number {
      return fillAddressInfo(out, this.handle.socket?.localAddress);
    }

    getpeername(out: object): number {
      return fillAddressInfo(out, this.handle.socket?.remoteAddress);
    }

    setNoDelay(enable: boolean): number {
      this.handle.setNoDelay(enable);
      return 0;
    }

    setKeepAlive(enable: boolean, seconds: number): number {
      this.handle.setKeepAlive(enable, seconds * 1000);
      return 0;
    }

    ref(): void {
      this.handle.setReferenced(true);
    }

    unref(): void {
      this.handle.setReferenced(false);
    }
  }

  return (handle, options) => new Bridge(handle, options).socket;
}

/**
 * Makes real `net.Socket`s on our connections, for node:tls and node:http2, which take a socket's handle over. Given
 * any other Duplex they add a layer that has no addresses, and that loses their last writes. Null on a runtime that
 * is not Node.
 */
export function wrappableSockets(): WrappableSocketFactory | null {
  if (factory !== undefined) return factory;
  const Base = findJsStream();
  return (factory = Base === undefined ? null : makeFactory(Base));
}
