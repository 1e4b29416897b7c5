import { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';

import { Deferred } from '../cancel';
import { codedError, type Address } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import type { OwnedReadHalf, OwnedWriteHalf } from '../handles/duplexer';
import { Socket } from '../socket/socket';
import { nextTurn } from '../time/timers';
import type { Transport } from '../transport/transport';
import { StreamTransport } from './stream-transport';

/**
 * Carries ciphertext between node:tls and a connection. It passes on neither an end nor an error: node:tls would take
 * a bare FIN for close_notify, and on an error it would drop what it has decrypted.
 */
class Carrier extends Duplex {
  /** Resolves once node:tls has been given all of the input, with the error if one ended it. */
  readonly exhausted = new Deferred<unknown>();

  constructor(
    private readonly reader: OwnedReadHalf,
    private readonly writer: OwnedWriteHalf,
    private readonly onWriteError: (error: unknown) => void,
  ) {
    // With no read-ahead, a read starts only after the last chunk has been taken.
    super({ readableHighWaterMark: 0, autoDestroy: false });
  }

  override _read(): void {
    this.reader.read().then((chunk) => {
      if (chunk === null) this.exhausted.resolve(undefined);
      else this.push(chunk);
    }, this.exhausted.resolve);
  }

  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    void this.writer.write(writes.map(({ chunk }) => chunk));
    this.writer.flush().then(() => done(), this.onWriteError);
  }

  override _final(done: () => void): void {
    this.writer.end().then(() => done(), this.onWriteError);
  }
}

/** The transport of a connection made by `startTls`. */
export class TlsTransport extends StreamTransport {
  /**
   * For the facts of the session, such as `alpnProtocol`, `authorized` and `getPeerCertificate()`. Do not read, write
   * or destroy it.
   */
  readonly socket: TLSSocket;
  /** @internal Until this is set, a failure leaves the connection open, so that an alert can reach the peer. */
  established = false;
  /** @internal As on a socket, the peer's end starts the half-open timeout with no read waiting. */
  readonly peerEnded: Promise<void>;
  private releasing = false;

  /** @internal */
  constructor(
    /** @internal */
    readonly under: BufDuplexer,
    requireCloseNotify: boolean,
    wrap: (carrier: Duplex) => TLSSocket,
  ) {
    const [reader, writer] = under.split();
    const carrier = new Carrier(reader, writer, (error) => {
      // If the connection has failed already, the input that came before is still to be read.
      if (!under.channel.released) under.abort(error);
    });
    let socket: TLSSocket;
    try {
      socket = wrap(carrier);
    } catch (error) {
      carrier.destroy();
      reader.reunite(writer);
      throw error;
    }
    super(socket);
    this.socket = socket;
    this.peerEnded = new Promise((resolve) => socket.once('end', resolve));
    // A server socket that no tls.Server made reports its errors only through this event.
    socket.on('_tlsError', this.fail);
    void under.closed.then(() => this.drainInput());
    void this.watch(carrier, requireCloseNotify);
  }

  /** The local address of the socket below, if there is one. */
  get localAddress(): Address | undefined {
    return socketUnder(this)?.localAddress;
  }

  /** The peer's address on the socket below, if there is one. */
  get remoteAddress(): Address | undefined {
    return socketUnder(this)?.remoteAddress;
  }

  /** Changes whenever output moves, here or in the kernel. Input that a close discards must not count. */
  override get progress(): number {
    const socket = socketUnder(this);
    return super.progress + (socket === undefined ? 0 : socket.progress - socket.bytesRead);
  }

  /** Makes the socket below keep the process alive, as it does at first. */
  ref(): this {
    socketUnder(this)?.ref();
    return this;
  }

  /** Lets the process exit while the socket below is open. */
  unref(): this {
    socketUnder(this)?.unref();
    return this;
  }

  /** @internal close_notify and the FIN have left. */
  protected override async release(): Promise<void> {
    this.releasing = true;
    this.under.channel.setLayer(undefined);
    try {
      await this.under.close();
    } finally {
      this.socket.destroy();
    }
  }

  /** @internal */
  protected override reset(error: unknown): void {
    this.socket.destroy();
    if (this.established) this.under.abort(error);
  }

  private async watch(carrier: Carrier, requireCloseNotify: boolean): Promise<void> {
    let error = await carrier.exhausted.promise;
    // node:tls reports close_notify only behind the plaintext that it holds.
    this.drainInput();
    await nextTurn();
    if (error === undefined && !this.inputHasEnded) {
      if (this.established && !requireCloseNotify) carrier.push(null);
      else error = truncationError(this.established);
    }
    error ??= await this.under.closed;
    if (error !== undefined && !this.releasing) this.fail(error);
  }
}

/** @internal */
export function truncationError(established: boolean): Error {
  const when = established ? 'without a TLS close_notify, so the input may be cut short' : 'during the TLS handshake';
  return codedError('ERR_UNEXPECTED_EOF', `The peer ended ${when}`);
}

/** @internal The socket at the bottom of any layers of TLS. */
export function socketUnder(transport: Transport): Socket | undefined {
  if (transport instanceof TlsTransport) return socketUnder(transport.under.inner);
  return transport instanceof Socket ? transport : undefined;
}
