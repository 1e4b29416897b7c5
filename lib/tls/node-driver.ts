import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';

import type { Payload } from '../bytes/payload';
import { heapPool, type Pool } from '../bytes/pool';
import type { Ring } from '../bytes/ring';
import { Deferred, RESOLVED } from '../cancel';
import type { Channel } from '../core/channel';
import { mayHoldOutput, WOULD_BLOCK, type DriverClient } from '../drivers/driver';
import type { SocketDriver, SocketOption } from '../drivers/socket-driver';
import { asValue, closedError, codedError, codeOf, ignore, type Address } from '../errors';
import { afterPoll } from '../time/timers';
import { atTurnEnd } from '../time/turn';
import { Inbox } from '../transport/inbox';
import { Carrier, type CarrierOwner } from './carrier';
import { afterPeerEnd, blamePeer, truncationError } from './errors';

/** Nothing more is decrypted while this much is unread. */
const READ_AHEAD = 64 << 10;
const MAX_WRITE = 128 << 10;
const UNNAMED: Address = { path: '' };

export interface NodeTlsSettings {
  readonly isServer: boolean;
  readonly requireCloseNotify: boolean;
  /** The socket at the bottom, if there is one. */
  readonly socket: SocketDriver | undefined;
  /** Makes the `TLSSocket`. If it throws, the connection is as it was. */
  open(carrier: Duplex): TLSSocket;
}

/** node:tls over any connection, which it owns. */
export class NodeTlsDriver implements SocketDriver, CarrierOwner {
  readonly pool: Pool = heapPool;
  readonly readsAhead = false;
  readonly gathers = true;
  readonly tlsSocket: TLSSocket;
  client: DriverClient | undefined = undefined;
  bytesRead = 0;
  bytesWritten = 0;
  /** Until `establish`, a failure leaves the connection open, so that an alert can reach the peer. */
  private phase: 'handshaking' | 'open' | 'closing' | 'released' = 'handshaking';
  private readonly carrier: Carrier;
  private readonly inbox = new Inbox();
  private interest: 'waiting' | 'none' | 'discarding' = 'none';
  private readAhead = READ_AHEAD;
  /** node:tls has at most one write. */
  private writing = false;
  private written: Deferred<undefined> | undefined = undefined;
  private ending: Deferred<undefined> | undefined = undefined;
  /** Whether the peer had all of the data when the output ended. */
  private endedDelivered = false;
  private failure: unknown = undefined;
  /** Rejects on the first failure. */
  private readonly failed = new Deferred<never>();

  constructor(
    private readonly under: Channel,
    private readonly settings: NodeTlsSettings,
  ) {
    this.carrier = new Carrier(under, this);
    const socket = (this.tlsSocket = settings.open(this.carrier));
    // Otherwise the peer's end would end our output too.
    socket.allowHalfOpen = true;
    // A server socket that no tls.Server made reports its errors only through the second event.
    socket.on('error', this.onError).on('_tlsError', this.onError).on('data', this.onData).on('end', this.onEnd);
    under.configure({ autoFlush: true });
    under.sender.schedule();
    void under.closed.then((error) => {
      // What is left is bounded, and comes before the failure.
      this.readAhead = Infinity;
      this.carrier.resumeInput();
      if (this.isComplete) this.ending?.resolve(undefined);
      else if (error !== undefined && this.phase === 'open') this.fail(error);
    });
    this.carrier.resumeInput();
  }

  get holdsProcess(): boolean {
    return this.under.driver.holdsProcess;
  }

  /** Input that a close discards must not count. */
  get progress(): number {
    const { socket } = this.settings;
    return this.bytesRead + this.bytesWritten + (socket === undefined ? 0 : socket.progress - socket.bytesRead);
  }

  get holdsOutput(): boolean {
    return this.writing || this.under.writer.queuedBytes > 0 || mayHoldOutput(this.under.driver);
  }

  get lostOutput(): boolean {
    const lostBelow = this.under.state.failure === 'lossy' || this.under.state.failure === 'aborted';
    return this.bytesWritten > 0 && (lostBelow || this.writing);
  }

  get outputEnded(): boolean {
    return this.ending !== undefined;
  }

  get isOpen(): boolean {
    return this.phase !== 'released';
  }

  get fd(): number {
    return this.settings.socket?.fd ?? -1;
  }

  get isUnix(): boolean {
    return this.settings.socket?.isUnix ?? true;
  }

  get localAddress(): Address {
    return this.settings.socket?.localAddress ?? UNNAMED;
  }

  get remoteAddress(): Address {
    return this.settings.socket?.remoteAddress ?? UNNAMED;
  }

  get wantsInput(): boolean {
    return this.inbox.length < this.readAhead && !this.tlsSocket.destroyed;
  }

  /** A peer that has closed answers our close_notify with a reset. That is no failure if all data has crossed. */
  private get isComplete(): boolean {
    return this.endedDelivered && this.inbox.outcome === 'end';
  }

  /** Waits for the handshake. Unless `accept` then throws, the connection is ready for a client. */
  establish<Result>(accept: () => Result): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.failed.promise.catch(reject);
      this.tlsSocket.once(this.settings.isServer ? 'secure' : 'secureConnect', () => {
        try {
          if (this.phase !== 'handshaking') return;
          resolve(accept());
          this.phase = 'open';
          if (this.under.error !== undefined) this.fail(this.under.error);
        } catch (error) {
          this.abort(error);
        }
      });
    });
  }

  /** Resolves with the first failure. */
  whenFailed(): Promise<unknown> {
    return this.failed.promise.catch(asValue);
  }

  attach(client: DriverClient): void {
    if (this.client !== undefined) throw codedError('ERR_BUSY', 'The socket belongs to a BufDuplexer');
    this.client = client;
    this.tellOutcome();
  }

  detach(): void {
    this.client = undefined;
    this.pauseInput();
  }

  setReferenced(referenced: boolean): void {
    this.settings.socket?.setReferenced(referenced);
  }

  setOption(option: SocketOption, value: number): void {
    this.settings.socket?.setOption(option, value);
  }

  receive(ring: Ring, room: number): number {
    if (this.mustWait()) return WOULD_BLOCK;
    const size = Math.min(room, this.inbox.length);
    ring.makeRoom(size);
    const count = this.take(ring.block.subarray(ring.end, ring.end + size));
    ring.commit(count);
    return count;
  }

  receiveInto(target: Uint8Array): number {
    return this.mustWait() ? WOULD_BLOCK : this.take(target);
  }

  putBack(bytes: Buffer): void {
    this.inbox.unshift(bytes);
    this.bytesRead -= bytes.length;
  }

  pauseInput(): void {
    if (this.interest === 'waiting') this.interest = 'none';
  }

  cancelReceive(): undefined {
    this.pauseInput();
    return undefined;
  }

  discardInput(): void {
    this.interest = 'discarding';
    this.inbox.clear();
    this.carrier.resumeInput();
  }

  endInput(): void {
    this.discardInput();
  }

  /** A stream may keep what it is given until it calls back, so it gets a copy. */
  send(ring: Ring, payload: Payload | undefined, count: number): number {
    if (this.phase === 'released') throw this.failure ?? closedError();
    if (this.writing) return WOULD_BLOCK;
    const size = Math.min(ring.length + count, MAX_WRITE);
    const block = heapPool.borrow(size);
    let filled = 0;
    for (const chunk of ring.gather(payload, Math.min(count, size))) {
      const part = chunk.length > size - filled ? chunk.subarray(0, size - filled) : chunk;
      block.bytes.set(part, filled);
      filled += part.length;
    }
    this.writing = true;
    this.bytesWritten += filled;
    this.tlsSocket.write(block.bytes.subarray(0, filled), (error) => {
      if (error) return;
      heapPool.giveBack(block);
      this.onWritten();
    });
    return filled;
  }

  sendAtTurnEnd(): void {
    if (this.client !== undefined) atTurnEnd(this.client.sender);
  }

  async flush(): Promise<void> {
    if (this.writing) await (this.written ??= new Deferred()).promise;
    await this.under.writer.flush(true);
  }

  end(): Promise<void> {
    if (this.ending !== undefined) return this.ending.promise;
    const ending = (this.ending = new Deferred());
    if (this.failure !== undefined) ending.reject(this.failure);
    this.endedDelivered = !this.holdsOutput && (this.settings.socket?.unacknowledged ?? 0) === 0;
    this.tlsSocket.once('finish', () => ending.resolve(undefined)).end();
    return ending.promise;
  }

  async delivered(): Promise<void> {
    await this.flush().catch(ignore);
    await this.under.driver.delivered();
  }

  close(): Promise<void> {
    return this.closeBelow(false);
  }

  closeAtOnce(): Promise<void> {
    return this.closeBelow(true);
  }

  abort(reason?: unknown): void {
    this.inbox.destroy(reason ?? closedError());
    this.tlsSocket.destroy();
    this.release(reason ?? closedError(), () => this.under.abort(reason));
  }

  fail(error: unknown): void {
    this.release(error, () => this.under.apply('failed', error));
  }

  onExhausted(error: unknown): void {
    // node:tls reports close_notify a little later than it reads it.
    void afterPoll().then(() => {
      const optional = !this.settings.requireCloseNotify || this.interest === 'discarding';
      const isEstablished = this.phase !== 'handshaking';
      if (this.inbox.outcome !== undefined || this.phase === 'closing') this.inbox.finish('end');
      else if (error === undefined && optional && isEstablished) this.onEnd();
      else this.onError(error ?? truncationError(isEstablished));
      if (this.phase === 'released') this.tlsSocket.destroy();
    });
  }

  private readonly onData = (chunk: Buffer): void => {
    if (this.interest !== 'discarding') this.inbox.push(chunk);
    this.tellReader();
  };

  private readonly onEnd = (): void => {
    if (this.phase === 'handshaking') this.onError(truncationError(false));
    this.inbox.finish('end');
    this.tellReader();
    this.tellOutcome();
  };

  private readonly onError = (reported: unknown): void => {
    const { tlsSocket, inbox } = this;
    const error = inbox.outcome === 'end' ? afterPeerEnd(reported) : reported;
    if (String(codeOf(error)).startsWith('ERR_SSL_')) blamePeer(error as Error, this.settings.isServer);
    // What the stream has buffered came first, and `read` gives it even after `destroy`.
    tlsSocket.off('data', this.onData).pause();
    for (let chunk; (chunk = tlsSocket.read() as Buffer | null) !== null;) inbox.push(chunk);
    inbox.finish({ error: this.failure ?? error });
    tlsSocket.destroy();
    this.fail(error);
    this.tellReader();
  };

  private onWritten(): void {
    this.writing = false;
    this.written?.resolve(undefined);
    this.written = undefined;
    this.client?.sender.onWritable();
  }

  private mustWait(): boolean {
    if (this.inbox.ready) return false;
    this.interest = 'waiting';
    return true;
  }

  private take(target: Uint8Array): number {
    const count = this.inbox.take(target);
    this.bytesRead += count;
    this.carrier.resumeInput();
    return count;
  }

  private tellReader(): void {
    if (this.interest !== 'waiting') return;
    this.interest = 'none';
    this.client?.reader.onReadable();
  }

  private tellOutcome(): void {
    void RESOLVED.then(() => {
      if (this.inbox.outcome === 'end') this.client?.apply('peerEnded');
      if (this.failure !== undefined) this.client?.apply('failed', this.failure);
    });
  }

  private async closeBelow(atOnce: boolean): Promise<void> {
    await this.end();
    if (this.phase === 'open') this.phase = 'closing';
    this.under.setLayer(undefined);
    try {
      await this.under.close(undefined, atOnce);
    } catch (error) {
      if (!this.isComplete) throw error;
    } finally {
      this.phase = 'released';
      this.tlsSocket.destroy();
    }
  }

  private release(error: unknown, releaseBelow: () => void): void {
    const { phase } = this;
    if (phase === 'released') return;
    this.phase = 'released';
    this.failure = error;
    this.failed.reject(error);
    this.written?.reject(error);
    this.ending?.reject(error);
    if (phase !== 'handshaking') releaseBelow();
    this.tellOutcome();
  }
}
