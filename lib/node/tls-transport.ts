import type { TLSSocket } from 'node:tls';

import type { WaitOptions } from '../cancel';
import { kDriver } from '../drivers/driver';
import type { SocketDriver } from '../drivers/socket-driver';
import type { Address } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { socketUnder } from '../socket/secure';
import { Socket } from '../socket/socket';
import type { NodeTlsDriver } from '../tls/node-driver';
import type { Transport } from '../transport/transport';

/** The transport of a connection made by `startTls`. Its calls behave like those of a `Socket`. */
export class TlsTransport implements Transport {
  /**
   * For the facts of the session, such as `alpnProtocol`, `authorized` and `getPeerCertificate()`. Do not read, write
   * or destroy it.
   */
  readonly socket: TLSSocket;
  /** Resolves with the error if the connection fails. */
  readonly closed: Promise<unknown>;
  private readonly plaintext: Socket;

  /** @internal */
  constructor(
    /** @internal */
    readonly under: BufDuplexer,
    private readonly driver: NodeTlsDriver,
  ) {
    this.socket = driver.tlsSocket;
    this.closed = driver.whenFailed();
    this.plaintext = new Socket(driver);
  }

  /** The local address of the socket below, if there is one. */
  get localAddress(): Address | undefined {
    return socketUnder(this)?.localAddress;
  }

  /** The peer's address on the socket below, if there is one. */
  get remoteAddress(): Address | undefined {
    return socketUnder(this)?.remoteAddress;
  }

  /** Changes whenever bytes move, here or in the kernel. */
  get progress(): number {
    return this.driver.progress;
  }

  /** Makes the socket below keep the process alive, as it does at first. */
  ref(): this {
    this.plaintext.ref();
    return this;
  }

  /** Lets the process exit while the socket below is open. */
  unref(): this {
    this.plaintext.unref();
    return this;
  }

  readInto(target: Uint8Array, options?: WaitOptions): Promise<number> {
    return this.plaintext.readInto(target, options);
  }

  writeSome(chunks: readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    return this.plaintext.writeSome(chunks, options);
  }

  flush(): Promise<void> {
    return this.driver.flush();
  }

  end(): Promise<void> {
    return this.plaintext.end();
  }

  close(): Promise<void> {
    return this.plaintext.close();
  }

  abort(reason?: unknown): void {
    this.plaintext.abort(reason);
  }

  /** @internal */
  [kDriver](): SocketDriver {
    return this.plaintext[kDriver]();
  }
}
