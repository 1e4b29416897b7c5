import { constants } from 'node:os';

import { attempt, RESOLVED } from '../cancel';
import type { Port, PortClient } from '../drivers/driver';
import { closedError, codedError, codeOf, systemError, type CodedError } from '../errors';
import { EAGAIN, FLOW_DONE, HANG_UP, READABLE, WRITABLE } from './addon';
import { addon } from './descriptor';
import { Flow } from './flow';
import { isShortage, SocketInput } from './input';
import { untilDelivered, untilSafeToClose } from './linger';
import { sendAtTurnEnd } from './outbox';

/** A connected socket as a `Port`: sending, ending, failing and release. */
export class SocketPort extends SocketInput implements Port {
  bytesWritten = 0;
  lostOutput = false;
  outputEnded = false;
  /** The flow that writes to this socket. */
  inflow: Flow | undefined;
  /** The other end of a socket pair. A Unix socket has no reset, so an abort is passed to it by hand. */
  twin: SocketPort | undefined;
  /** Cuts short the wait of a close. */
  wake: (() => void) | undefined;
  private peerEnded = false;

  constructor(
    fd: number,
    readonly isUnix: boolean,
  ) {
    super(fd);
  }

  get progress(): number {
    this.updateCounts();
    // A byte counts once when it is sent, and again when it is acknowledged.
    return this.bytesRead + 2 * this.bytesWritten - this.outstanding();
  }

  /** Bytes that a reset would destroy. What a Unix socket has sent is with the peer already. */
  get unacknowledged(): number {
    return this.isUnix ? 0 : this.outstanding();
  }

  updateCounts(): void {
    this.inflow?.count();
    this.outflow?.count();
  }

  attach(client: PortClient): void {
    if (this.client !== undefined) throw codedError('ERR_BUSY', 'The socket belongs to a BufDuplexer');
    this.client = client;
    if (this.fd < 0) this.tellFailure();
    else if (this.peerEnded || this.inputEnded) void RESOLVED.then(() => this.client?.onPeerEnded());
  }

  detach(): void {
    this.client = undefined;
    this.pauseInput();
  }

  onEvents(events: number): void {
    if ((events & FLOW_DONE) !== 0) this.outflow?.stop();
    if ((events & HANG_UP) !== 0) this.onHangUp();
    if ((events & READABLE) !== 0) this.onReadable();
    if ((events & WRITABLE) !== 0) {
      this.watch(WRITABLE, false);
      this.client?.writer.onWritable();
    }
  }

  send(source: Uint8Array, offset: number, length: number): number {
    return this.sentOrFailed(addon().send(this.fd, source, offset, length), length);
  }

  sendChunks(chunks: readonly Uint8Array[], length: number): number {
    return this.sentOrFailed(addon().sendChunks(this.fd, chunks), length);
  }

  sendAtTurnEnd(): void {
    sendAtTurnEnd(this);
  }

  /** Acts on the result of a send, and returns the count. */
  afterSend(result: number, length: number): number {
    if (result > 0) this.bytesWritten += result;
    if (result === length) return result;
    if (result >= 0 || result === EAGAIN) this.watch(WRITABLE, true);
    else if (isShortage(result)) this.backOff(WRITABLE);
    else this.failWith(result, 'write');
    return Math.max(result, 0);
  }

  forwardTo(sink: Port): Promise<void> {
    const ready = this.fd >= 0 && this.savedInput === undefined && !this.inputEnded && !this.discarding;
    if (!ready || !(sink instanceof SocketPort) || sink.fd < 0 || sink.outputEnded) return RESOLVED;
    return new Flow(this, sink).done;
  }

  endInput(): void {
    this.discardInput();
    // On TCP, SHUT_RD tells the peer nothing, and makes every read look like its end.
    if (this.isUnix && this.fd >= 0) addon().shutdown(this.fd, true, false);
  }

  end(): Promise<void> {
    return attempt(() => {
      this.endOutput();
      if (this.fd < 0) throw this.failure ?? closedError();
      return RESOLVED;
    });
  }

  endOutput(): void {
    this.inflow?.stop();
    if (this.outputEnded || this.fd < 0) return;
    const result = addon().shutdown(this.fd, false, true);
    if (result === 0) this.outputEnded = true;
    else this.failWith(addon().takeError(this.fd) || result, 'shutdown');
  }

  delivered(): Promise<void> {
    return untilDelivered(this);
  }

  async close(): Promise<void> {
    this.stopFlows();
    await untilSafeToClose(this);
    return this.closeAtOnce();
  }

  closeAtOnce(): Promise<void> {
    this.stopFlows();
    // Closing over unread input would send a reset.
    this.absorbInput();
    // Unlike close(2), this reaches the peer even if another process holds a copy of the descriptor.
    if (this.fd >= 0 && addon().shutdown(this.fd, true, true) < 0) this.checkForError();
    this.release(false);
    return this.lostOutput ? Promise.reject(this.failure) : RESOLVED;
  }

  abort(reason?: unknown): void {
    this.discardInput();
    this.inflow?.stop();
    if (this.fd >= 0) this.reset(reason ?? closedError());
  }

  fail(error: unknown): void {
    if (this.fd >= 0) this.stopFlows();
    if (this.fd < 0) return;
    const fromKernel = (error as Partial<CodedError>).syscall !== undefined;
    // The kernel reports a failure once, and then an end that looks clean. EPIPE means that a real one came first.
    const endIsReal = this.peerEnded || !fromKernel || codeOf(error) === 'EPIPE';
    if (!this.inputEnded) this.inputEnded = this.drainKernel() === 0 && endIsReal;
    // A Unix socket is reset exactly when its peer goes with input unread.
    const wentUnread = this.isUnix && this.twin === undefined && codeOf(error) === 'ECONNRESET';
    this.lostOutput = wentUnread || this.outstanding() > 0;
    this.reset(error);
    this.tellFailure();
  }

  failWith(errno: number, syscall: string): void {
    this.fail(systemError(errno, syscall));
  }

  checkForError(): void {
    const error = this.fd < 0 ? 0 : addon().takeError(this.fd);
    if (error < 0) this.failWith(error, 'read');
  }

  protected override release(reset: boolean): void {
    super.release(reset);
    this.wake?.();
  }

  private outstanding(): number {
    if (this.fd < 0 || this.bytesWritten === 0) return 0;
    return Math.max(addon().unacknowledged(this.fd) - (this.outputEnded && !this.isUnix ? 1 : 0), 0);
  }

  private sentOrFailed(result: number, length: number): number {
    const count = this.afterSend(result, length);
    if (this.fd < 0) throw this.failure ?? closedError();
    return count;
  }

  private onReadable(): void {
    if (!this.discarding) {
      if (this.client === undefined) this.pauseInput();
      else this.client.reader.onReadable();
      return;
    }
    this.absorbInput();
    if (!this.inputEnded || this.fd < 0) return;
    this.wake?.();
    this.client?.onPeerEnded();
  }

  private onHangUp(): void {
    this.checkForError();
    if (this.fd < 0 || this.peerEnded) return;
    this.peerEnded = true;
    this.client?.onPeerEnded();
  }

  private stopFlows(): void {
    this.inflow?.stop();
    this.outflow?.stop();
  }

  private reset(error: unknown): void {
    const { twin } = this;
    this.failure = error;
    if (twin?.twin === this) {
      this.twin = undefined;
      twin.failWith(-constants.errno.ECONNRESET, 'read');
    }
    this.release(true);
  }

  private tellFailure(): void {
    void RESOLVED.then(() => this.client?.onFailed(this.failure ?? closedError()));
  }
}
