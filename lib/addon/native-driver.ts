import { constants } from 'node:os';

import type { Payload } from '../bytes/payload';
import type { Pool } from '../bytes/pool';
import type { Ring } from '../bytes/ring';
import { attempt, RESOLVED } from '../cancel';
import { WOULD_BLOCK, type Driver, type DriverClient, type Flow, type FlowObserver } from '../drivers/driver';
import { untilDelivered, untilSafeToClose, type Lingering } from '../drivers/linger';
import type { SocketDriver, SocketOption } from '../drivers/socket-driver';
import { closedError, codedError, codeOf, isGivingUp, systemError, type Address, type CodedError } from '../errors';
import { sizeOf } from '../transport/arguments';
import { DELIVERED, EAGAIN, FLOW_ASKS, FLOW_DONE, HANG_UP, isShortage, READABLE, WRITABLE } from './addon';
import { parseAddress } from './addresses';
import { blockOf, type Batch } from './batch';
import { addon, checked, Descriptor, type Receiver } from './descriptor';
import { NativeFlow, type FlowEnd } from './flow';
import { SocketInput, type InputOwner } from './input';
import { setOption } from './options';
import { sendAtTurnEnd, type Sending } from './outbox';
import { Pause } from './pause';
import { nativePool } from './pool';
import type { SocketTls } from './socket-tls';

/** A connected socket of the addon's. The kernel uses a caller's memory only during a call, so nothing is pending. */
export class NativeDriver extends Descriptor implements SocketDriver, InputOwner, FlowEnd, Lingering, Sending {
  readonly input: SocketInput = new SocketInput(this);
  client: DriverClient | undefined = undefined;
  lostOutput = false;
  tls: SocketTls | undefined = undefined;
  /** `full`: a send would block. */
  private output: 'open' | 'full' | 'ended' = 'open';
  private sent = 0;
  private peerEnded = false;
  /** Why the socket was released, unless it was closed. */
  private failure: unknown = undefined;
  /** The flows that write to this socket and that read it. */
  private inflow: NativeFlow | undefined = undefined;
  private outflow: NativeFlow | undefined = undefined;
  /** The other end of a socket pair. A Unix socket has no reset, so an abort is passed to it by hand. */
  private twin: NativeDriver | undefined = undefined;
  private paused: Pause | undefined = undefined;

  /** An address may be the addon's text for it. `sentUncounted`: an earlier owner may have written to it. */
  constructor(
    fd: number,
    readonly kind: 'tcp' | 'unix',
    private local: Address | string,
    private remote: Address | string,
    private sentUncounted: boolean = false,
  ) {
    super(fd);
  }

  static pair(): [NativeDriver, NativeDriver] {
    const open = (fd: number): NativeDriver => new NativeDriver(fd, 'unix', { path: '' }, { path: '' });
    const [first, second] = checked(addon().pair(), 'socketpair');
    const [one, other] = [open(first), open(second)];
    one.twin = other;
    other.twin = one;
    return [one, other];
  }

  // Getters, so that they cost a socket no memory.
  get pool(): Pool {
    return nativePool;
  }

  get readsAhead(): boolean {
    return true;
  }

  get gathers(): boolean {
    return true;
  }

  get holdsProcess(): boolean {
    return true;
  }

  get isUnix(): boolean {
    return this.kind === 'unix';
  }

  get localAddress(): Address {
    return typeof this.local === 'string' ? (this.local = parseAddress(this.local)) : this.local;
  }

  get remoteAddress(): Address {
    return typeof this.remote === 'string' ? (this.remote = parseAddress(this.remote)) : this.remote;
  }

  get bytesRead(): number {
    return this.input.bytesRead + (this.outflow?.status.received ?? 0);
  }

  get bytesWritten(): number {
    return this.sent + (this.inflow?.status.sent ?? 0);
  }

  get inflowBytes(): number {
    const { received = 0, sent = 0 } = this.inflow?.status ?? {};
    return received - sent;
  }

  /** A byte counts once when it is sent, and again when it is acknowledged. */
  get progress(): number {
    return this.bytesRead + 2 * this.bytesWritten - this.outstanding();
  }

  get outputEnded(): boolean {
    return this.output === 'ended';
  }

  /** What a Unix socket has sent is with the peer already. */
  get unacknowledged(): number {
    return Math.max(this.isUnix ? 0 : this.outstanding(), Number(this.holdsOutput));
  }

  get holdsOutput(): boolean {
    return this.tls?.holdsOutput === true;
  }

  get flush(): (() => Promise<void>) | undefined {
    return this.tls && (() => this.flushTls());
  }

  get mayHaveSent(): boolean {
    return this.sent > 0 || this.sentUncounted;
  }

  get refusal(): unknown {
    return this.failure ?? closedError();
  }

  attach(client: DriverClient): void {
    if (this.client !== undefined) throw codedError('ERR_BUSY', 'The socket belongs to a BufDuplexer');
    this.client = client;
    if (this.fd < 0) this.tellFailure();
    else if (this.peerEnded || this.input.ended) void RESOLVED.then(() => this.client?.apply('peerEnded'));
  }

  detach(): void {
    this.stopFlows();
    this.client = undefined;
    this.input.pause();
  }

  setTls(tls: SocketTls | undefined): void {
    this.tls = tls;
    this.sentUncounted = true;
  }

  markShared(): void {
    addon().markShared(this.fd);
  }

  setOption(option: SocketOption, value: number): void {
    checked(setOption(this.fd, option, value), 'setsockopt');
  }

  override prepareToRead(batch: Batch<Receiver> | undefined): void {
    this.input.expect();
    const reader = batch && this.client?.reader;
    const ring = reader?.ringToFill();
    if (batch && reader && ring) this.input.joinBatch(batch, ring, reader.capacity);
  }

  onEvents(events: number): void {
    if (this.tls?.isHandshaking === true) this.tls.continueHandshake();
    if ((events & FLOW_DONE) !== 0) this.outflow?.stop();
    if ((events & FLOW_ASKS) !== 0) this.outflow?.onAsking();
    if ((events & HANG_UP) !== 0) this.onHangUp();
    if ((events & READABLE) !== 0) this.onReadable();
    if ((events & DELIVERED) !== 0) this.paused?.end();
    if ((events & WRITABLE) !== 0) {
      this.watch(WRITABLE, false);
      if (this.output === 'full') this.output = 'open';
      this.tls?.onWritable();
      this.client?.sender.onWritable();
    }
  }

  receive(ring: Ring, room: number): number {
    return this.input.receive(ring, room);
  }

  receiveInto(target: Uint8Array): number {
    return this.input.receiveInto(target);
  }

  putBack(bytes: Buffer): void {
    this.input.putBack(bytes);
  }

  pauseInput(): void {
    this.input.pause();
  }

  cancelReceive(): undefined {
    return undefined;
  }

  discardInput(): void {
    this.outflow?.stop();
    this.tls?.onDiscarding();
    this.input.discard();
  }

  endInput(): void {
    this.discardInput();
    // On TCP, SHUT_RD tells the peer nothing, and makes every read look like its end.
    if (this.isUnix && this.fd >= 0) addon().shutdown(this.fd, true, false);
  }

  absorbInput(): void {
    if (this.input.ended || this.fd < 0) return;
    this.input.absorb();
    // No readiness will tell a waiting read of what was just taken from the kernel.
    if (this.input.taker === 'reader') void RESOLVED.then(() => this.client?.reader.onReadable());
  }

  send(ring: Ring, payload: Payload | undefined, count: number): number {
    let sent = 0;
    this.stopInflow();
    if (this.output === 'full') {
      // Readiness has been asked for.
    } else if (count === 0) {
      sent = this.afterSend(addon().send(this.fd, blockOf(ring), ring.start, ring.length), ring.length);
    } else {
      const chunks = ring.gather(payload, count);
      sent = this.afterSend(addon().sendChunks(this.fd, chunks), sizeOf(chunks));
    }
    if (this.fd < 0) throw this.refusal;
    return sent === 0 ? WOULD_BLOCK : sent;
  }

  sendFile(file: number, position: number, count: number): number {
    this.stopInflow();
    if (this.output === 'full') return WOULD_BLOCK;
    const result = addon().sendFile(this.fd, file, position, count);
    if (result !== 0) this.afterSend(result, count);
    if (this.fd < 0) throw this.refusal;
    return result < 0 ? WOULD_BLOCK : result;
  }

  sendAtTurnEnd(): void {
    sendAtTurnEnd(this);
  }

  afterSend(result: number, length: number): number {
    if (result > 0) this.sent += result;
    if (result === length) return result;
    if (this.output === 'open') this.output = 'full';
    if (result >= 0 || result === EAGAIN) this.watch(WRITABLE, true);
    else if (isShortage(result)) this.backOff(WRITABLE);
    else this.failWith(result, 'write');
    return Math.max(result, 0);
  }

  startFlow(sink: Driver, length: number, observer: FlowObserver): Flow | undefined {
    if (!(sink instanceof NativeDriver)) return undefined;
    sink.stopInflow();
    if (!this.input.isInKernel || sink.fd < 0 || sink.outputEnded) return undefined;
    this.outflow = sink.inflow = new NativeFlow(this, sink, length, observer);
    return this.outflow;
  }

  stopInflow(): void {
    this.inflow?.stop();
  }

  onOutflowStopped(): void {
    this.outflow = undefined;
  }

  onInflowStopped(sent: number): void {
    this.inflow = undefined;
    this.sent += sent;
    // The flow was told of readiness in our place.
    if (this.output === 'full') this.output = 'open';
  }

  end(): Promise<void> {
    return attempt(() => {
      this.endOutput();
      if (this.fd < 0) throw this.refusal;
      return this.holdsOutput ? this.flushTls() : RESOLVED;
    });
  }

  endOutput(): void {
    this.stopInflow();
    if (this.outputEnded || this.fd < 0) return;
    const result = addon().shutdown(this.fd, false, true);
    if (result === 0) this.output = 'ended';
    else this.failWith(addon().takeError(this.fd) || result, 'shutdown');
  }

  delivered(): Promise<void> {
    return untilDelivered(this);
  }

  pause(time: number | undefined): Promise<void> {
    return (this.paused ??= new Pause(this)).wait(time);
  }

  close(): Promise<void> {
    this.stopFlows();
    if (this.input.ended && this.unacknowledged === 0) return this.closeAtOnce();
    // Never in this tick, so that a close which is cancelled at once still resets a peer that waits for a reply.
    return untilSafeToClose(this).then(() => this.closeAtOnce());
  }

  closeAtOnce(): Promise<void> {
    this.stopFlows();
    if (this.tls !== undefined) this.endOutput();
    if (this.holdsOutput) return this.flushTls().then(() => this.closeAtOnce());
    // Closing over unread input would send a reset.
    this.absorbInput();
    // Unlike close(2), this reaches the peer even if another process holds a copy of the descriptor.
    if (this.fd >= 0 && addon().shutdown(this.fd, true, true) < 0) this.checkForError();
    this.release(false);
    return this.lostOutput ? Promise.reject(this.failure) : RESOLVED;
  }

  abort(reason?: unknown): void {
    this.discardInput();
    this.stopInflow();
    if (this.fd >= 0 && this.leavesOutputWhole(reason)) this.input.salvage(false);
    if (this.fd >= 0) this.releaseFor(reason ?? closedError());
  }

  fail(error: unknown): void {
    if (this.fd >= 0) this.stopFlows();
    if (this.fd < 0) return;
    const fromKernel = (error as Partial<CodedError>).syscall !== undefined;
    // The kernel reports a failure once, and then an end that looks clean. EPIPE means that a real one came first.
    // A TLS session tells the two apart itself.
    this.input.salvage(this.peerEnded || !fromKernel || codeOf(error) === 'EPIPE' || this.tls !== undefined);
    // A Unix socket is reset exactly when its peer goes with input unread.
    const wentUnread = this.isUnix && this.twin === undefined && codeOf(error) === 'ECONNRESET';
    this.lostOutput = wentUnread || this.outstanding() > 0;
    this.releaseFor(error);
    this.tellFailure();
  }

  failWith(errno: number, syscall: string): void {
    this.fail(this.tls?.errorFor(errno) ?? systemError(errno, syscall));
  }

  checkForError(): void {
    const error = this.fd < 0 ? 0 : addon().takeError(this.fd);
    if (error < 0) this.failWith(error, 'read');
  }

  protected override release(reset: boolean): void {
    if (this.fd >= 0) this.tls?.onReleasing();
    super.release(reset);
    this.paused?.end();
  }

  private flushTls(): Promise<void> {
    // A flow would be told of the room in our place.
    this.stopInflow();
    return this.tls?.flush() ?? RESOLVED;
  }

  private outstanding(): number {
    if (this.fd < 0) return 0;
    return Math.max(addon().unacknowledged(this.fd) - Number(this.outputEnded && !this.isUnix && !addon().xnu), 0);
  }

  private onReadable(): void {
    const { input } = this;
    if (this.tls?.isHandshaking === true) return;
    if (input.taker !== 'nobody') {
      if (this.client === undefined) input.pause();
      else this.client.reader.onReadable();
      return;
    }
    this.absorbInput();
    if (!input.ended || this.fd < 0) return;
    this.paused?.end();
    this.client?.apply('peerEnded');
  }

  private onHangUp(): void {
    this.checkForError();
    if (this.fd < 0 || this.peerEnded) return;
    this.peerEnded = true;
    this.client?.apply('peerEnded');
  }

  private stopFlows(): void {
    this.stopInflow();
    this.outflow?.stop();
  }

  /** If all of the output and its end are with the kernel, giving up on the peer is no reason to destroy them. */
  private leavesOutputWhole(reason: unknown): boolean {
    return this.outputEnded && isGivingUp(reason) && !this.holdsOutput;
  }

  private releaseFor(error: unknown): void {
    const { twin } = this;
    const reset = !this.leavesOutputWhole(error);
    this.failure = error;
    if (reset && twin?.twin === this) {
      this.twin = undefined;
      twin.failWith(-constants.errno.ECONNRESET, 'read');
    }
    if (!reset) addon().shutdown(this.fd, true, true);
    this.release(reset);
  }

  private tellFailure(): void {
    void RESOLVED.then(() => this.client?.apply('failed', this.refusal));
  }
}
