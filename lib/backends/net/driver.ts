import { Socket as NetSocket } from 'node:net';

import { untilDelivered, untilSafeToClose, type Lingering } from '../../drivers/linger';
import type { Payload } from '../../bytes/payload';
import { heapPool, type Pool } from '../../bytes/pool';
import type { Ring } from '../../bytes/ring';
import { RESOLVED } from '../../cancel';
import { WOULD_BLOCK, type DriverClient } from '../../drivers/driver';
import { DEFAULT_KEEP_ALIVE, type SocketDriver, type SocketOption, type TcpOptions } from '../../drivers/socket-driver';
import { closedError, codedError, ignore, isGivingUp, systemError, type Address, type CodedError } from '../../errors';
import { clearTimeout, setInterval, setTimeout } from '../../time/timers';
import { atTurnEnd } from '../../time/turn';
import { sizeOf } from '../../transport/arguments';
import { canReset, descriptorOf } from './handle';
import { NetInput } from './input';
import { unsupported } from './limits';
import type { PairedStream } from './pair';

/** A stream keeps what it is given, so each send is a copy, of this size at most. */
const MAX_SEND = 128 << 10;

/** Holding them also lets the leak detector close one whose connection was dropped. */
export const openDrivers: Set<NetDriver> = new Set();

const holders = new Set<NetDriver>();
let holdingTimer: NodeJS.Timeout | undefined;

/** A socket of Node's keeps the process alive only while it is being read or written. */
function holdProcess(driver: NetDriver, holds: boolean): void {
  holders[holds ? 'add' : 'delete'](driver);
  (holdingTimer ??= setInterval(ignore, 2 ** 30))[holders.size > 0 ? 'ref' : 'unref']();
}

/** A connected socket of node:net's. It takes one write at a time, and the next once the kernel has that. */
export class NetDriver implements SocketDriver, Lingering {
  readonly pool: Pool = heapPool;
  readonly readsAhead = true;
  readonly gathers = true;
  readonly holdsProcess = true;
  readonly input: NetInput;
  client: DriverClient | undefined = undefined;
  bytesWritten = 0;
  lostOutput = false;
  outputEnded = false;
  /** Why the socket was released, unless it was closed. */
  private failure: unknown = undefined;
  private waiters: (() => void)[] = [];

  constructor(
    private readonly stream: NetSocket | PairedStream,
    readonly localAddress: Address,
    readonly remoteAddress: Address,
    { noDelay = true, keepAlive = DEFAULT_KEEP_ALIVE }: TcpOptions = {},
  ) {
    this.input = new NetInput(stream);
    openDrivers.add(this);
    this.setReferenced(true);
    stream.on('data', (chunk: Buffer) => this.onData(chunk));
    stream.on('end', () => this.onEnd());
    stream.on('finish', () => this.wake());
    stream.on('error', (error) => this.fail(error));
    stream.on('close', () => this.onClose());
    stream.resume();
    if (this.isUnix) return;
    this.setOption('noDelay', Number(noDelay));
    this.setOption('keepAlive', keepAlive);
  }

  get isOpen(): boolean {
    return openDrivers.has(this);
  }

  get fd(): number {
    return descriptorOf(this.stream);
  }

  get isUnix(): boolean {
    return this.localAddress.path !== undefined;
  }

  get bytesRead(): number {
    return this.input.bytesRead;
  }

  get progress(): number {
    return this.bytesRead + 2 * this.bytesWritten - this.unacknowledged;
  }

  get holdsOutput(): boolean {
    return this.unacknowledged > 0 || this.lostOutput;
  }

  /** Node tells only of what the kernel has not taken yet. */
  get unacknowledged(): number {
    return this.isOpen ? this.stream.writableLength : 0;
  }

  get mayHaveSent(): boolean {
    return this.bytesWritten > 0;
  }

  attach(client: DriverClient): void {
    if (this.client !== undefined) throw codedError('ERR_BUSY', 'The socket belongs to a BufDuplexer');
    this.client = client;
    if (!this.isOpen) this.tellFailure();
    else if (this.input.ended) void RESOLVED.then(() => this.client?.apply('peerEnded'));
  }

  detach(): void {
    this.client = undefined;
  }

  setReferenced(referenced: boolean): void {
    if (!this.isOpen) return;
    holdProcess(this, referenced);
    if (this.stream instanceof NetSocket) this.stream[referenced ? 'ref' : 'unref']();
  }

  setOption(option: SocketOption, value: number): void {
    const socket = this.stream as NetSocket;
    if (option === 'noDelay') socket.setNoDelay(value !== 0);
    else if (option === 'keepAlive') socket.setKeepAlive(value > 0, Math.ceil(value / 1000) * 1000);
    else throw unsupported(`set ${option}`, 'setsockopt');
  }

  receive(ring: Ring, room: number): number {
    const size = Math.min(room, this.input.length);
    ring.makeRoom(size);
    const count = this.input.take(ring.block.subarray(ring.end, ring.end + size));
    if (count > 0) ring.commit(count);
    return count;
  }

  receiveInto(target: Uint8Array): number {
    return this.input.take(target);
  }

  putBack(bytes: Buffer): void {
    this.input.putBack(bytes);
  }

  pauseInput(): void {
    // The input pauses the stream when it is full.
  }

  cancelReceive(): undefined {
    return undefined;
  }

  discardInput(): void {
    this.input.discard();
  }

  endInput(): void {
    this.input.discard();
  }

  send(ring: Ring, payload: Payload | undefined, count: number): number {
    this.checkOpen();
    if (this.unacknowledged > 0) return WOULD_BLOCK;
    const chunks = ring.gather(payload, Math.min(count, MAX_SEND));
    const bytes = Buffer.concat(chunks, Math.min(sizeOf(chunks), MAX_SEND));
    this.stream.write(bytes, this.onWritten);
    if (this.stream.errored) this.fail(this.stream.errored);
    this.checkOpen();
    this.bytesWritten += bytes.length;
    return bytes.length;
  }

  sendAtTurnEnd(): void {
    if (this.client !== undefined) atTurnEnd(this.client.sender);
  }

  readonly flush = async (): Promise<void> => {
    while (this.unacknowledged > 0) await this.pause(undefined);
    if (this.lostOutput) throw this.failure;
  };

  async end(): Promise<void> {
    this.checkOpen();
    this.endOutput();
    while (this.isOpen && !this.stream.writableFinished) await this.pause(undefined);
    if (!this.stream.writableFinished) this.checkOpen();
  }

  endOutput(): void {
    if (this.isOpen && !this.outputEnded) this.stream.end();
    this.outputEnded ||= this.isOpen;
  }

  absorbInput(): void {
    // Node reads by itself.
  }

  checkForError(): void {
    // Node reports errors by itself.
  }

  pause(time: number | undefined): Promise<void> {
    if (!this.isOpen) return RESOLVED;
    return new Promise((resolve) => {
      const timer = time === undefined ? undefined : setTimeout(() => this.wake(), time);
      this.waiters.push(resolve, () => clearTimeout(timer));
    });
  }

  delivered(): Promise<void> {
    return untilDelivered(this);
  }

  async close(): Promise<void> {
    await untilSafeToClose(this);
    return this.closeAtOnce();
  }

  async closeAtOnce(): Promise<void> {
    await this.flush();
    if (!this.isOpen) return;
    // Closing over unread input would send a reset.
    this.input.salvage();
    this.release(undefined, false);
  }

  abort(reason?: unknown): void {
    this.input.discard();
    this.releaseFor(reason ?? closedError());
  }

  fail(error: unknown): void {
    if (!this.isOpen) return;
    this.releaseFor(error);
    this.tellFailure();
  }

  private readonly onWritten = (error?: Error | null): void => {
    if (error && this.isOpen) {
      this.lostOutput = true;
      this.fail(error);
    } else if (this.isOpen) {
      this.wake();
      this.client?.sender.onWritable();
    }
  };

  private onData(chunk: Buffer): void {
    this.input.push(chunk);
    if (!this.input.discarding) this.client?.reader.onReadable();
  }

  private onEnd(): void {
    // Before version 24, Node takes a reset that closely follows data for the end.
    const outcome = this.isOpen ? this.input.salvage() : undefined;
    if (typeof outcome === 'object') this.fail(outcome);
    if (!this.isOpen) return;
    this.input.finish('end');
    this.wake();
    this.client?.apply('peerEnded');
    if (!this.input.discarding) this.client?.reader.onReadable();
  }

  /** Node destroys a socket by itself once both sides have ended, which is no failure. */
  private onClose(): void {
    if (!this.input.ended) this.fail(systemError('ECONNRESET', 'read'));
    else if (!this.stream.writableFinished) this.fail(systemError('EPIPE', 'write'));
  }

  private checkOpen(): void {
    if (!this.isOpen) throw this.failure ?? closedError();
  }

  private releaseFor(error: unknown): void {
    if (!this.isOpen) return;
    // The kernel reports a failure once, and then an end that looks clean. EPIPE means that a real one came first.
    const { code, syscall } = error as Partial<CodedError>;
    if (this.input.salvage() === 'end' && (syscall === undefined || code === 'EPIPE')) this.input.finish('end');
    this.lostOutput ||= this.unacknowledged > 0;
    this.release(error, !(this.stream.writableFinished && isGivingUp(error)));
  }

  private release(failure: unknown, reset: boolean): void {
    const { stream } = this;
    this.setReferenced(false);
    openDrivers.delete(this);
    this.failure = failure;
    this.input.finish({ error: failure ?? closedError() });
    if (reset && !stream.destroyed && (!(stream instanceof NetSocket) || canReset(stream))) stream.resetAndDestroy();
    else stream.destroy();
    this.wake();
  }

  private wake(): void {
    for (const waiter of this.waiters.splice(0)) waiter();
  }

  private tellFailure(): void {
    void RESOLVED.then(() => this.client?.apply('failed', this.failure ?? closedError()));
  }
}
