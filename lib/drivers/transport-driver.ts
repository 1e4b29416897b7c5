import type { Payload } from '../bytes/payload';
import { heapPool, type Pool } from '../bytes/pool';
import type { Ring } from '../bytes/ring';
import { attempt, Deferred, RESOLVED } from '../cancel';
import { codedError, ignore } from '../errors';
import { atTurnEnd } from '../time/turn';
import { Watchdog } from '../time/watchdog';
import { checkCount, sizeOf } from '../transport/arguments';
import type { Transport } from '../transport/transport';
import { kDriver, PENDING, WOULD_BLOCK, type Driver, type DriverClient } from './driver';
import { TransportInput, type ReadObserver } from './transport-input';

/** A transport cannot say what has arrived, so its output counts as delivered once nothing has moved for this long. */
const SETTLING_TIME = 50;
const UNASKED_READ = 64 << 10;

/** When a transport is read with nobody asking. */
type Draining = 'never' | 'while sending' | 'to the end';

/** Any `Transport` as a `Driver`. Every read and write on it is pending. */
class TransportDriver implements Driver, ReadObserver {
  readonly pool: Pool = heapPool;
  readonly readsAhead = false;
  readonly gathers = false;
  readonly holdsProcess = false;
  readonly outputEnded = false;
  /** For the wait in `delivered`. */
  readonly needsProcess = true;
  readonly flush: (() => Promise<void>) | undefined = undefined;
  bytesWritten = 0;
  lostOutput = false;
  private bytesRead = 0;
  private client!: DriverClient;
  private readonly reads: TransportInput;
  /** Whether the reader waits for `onReadable`. */
  private interest: 'waiting' | 'none' | 'discarding' = 'none';
  private draining: Draining = 'never';
  private inputOver = false;
  private callsUnderWay = 0;
  private closing: Promise<void> | undefined = undefined;
  private failure: { error: unknown } | undefined = undefined;
  private released: Deferred<undefined> | undefined = undefined;

  constructor(private readonly transport: Transport) {
    this.reads = new TransportInput(transport, this);
    if (transport.flush !== undefined) this.flush = () => this.whileSending(() => Promise.resolve(transport.flush?.()));
  }

  get progress(): number {
    return this.bytesRead + this.bytesWritten + (this.transport.progress ?? 0);
  }

  attach(client: DriverClient): void {
    this.client = client;
    this.transport.closed?.then((error) => {
      if (error !== undefined && this.closing === undefined) client.apply('outputFailed', error);
    }, ignore);
  }

  detach(): void {
    if (this.reads.pending !== undefined && this.failure === undefined && this.closing === undefined) {
      throw codedError('ERR_BUSY', 'A call to the transport is under way');
    }
    this.inputOver = true;
  }

  receive(_ring: Ring, room: number): number {
    return this.read(room);
  }

  /** A transport may go on writing after a cancellation, so only a read that cannot be cancelled lends its target. */
  receiveInto(target: Uint8Array, room: number, cancellable: boolean): number {
    return this.read(room, cancellable ? undefined : target);
  }

  pauseInput(): void {
    if (this.interest === 'waiting') this.interest = 'none';
  }

  cancelReceive(): Promise<void> | undefined {
    this.pauseInput();
    this.reads.cancel();
    return this.reads.pending;
  }

  discardInput(): void {
    this.interest = 'discarding';
    this.drain('while sending');
  }

  endInput(): void {
    this.interest = 'discarding';
    this.drain('to the end');
  }

  send(ring: Ring, payload: Payload | undefined, count: number): Promise<number> {
    payload?.copyPooledChunks();
    const chunks = ring.gather(payload, count);
    const offered = sizeOf(chunks);
    if (ring.length > 0) ring.setPinned(true);
    return this.whileSending(() => this.transport.writeSome(chunks)).then((taken) => {
      this.bytesWritten += checkCount(taken, 'writeSome', 1, offered);
      return taken;
    });
  }

  sendAtTurnEnd(): void {
    atTurnEnd(this.client.sender);
  }

  async end(): Promise<void> {
    if (this.flush !== undefined) await this.flush();
    await this.whileSending(() => this.transport.end());
  }

  delivered(): Promise<void> {
    if (this.closing !== undefined || this.failure !== undefined) return this.closing?.catch(ignore) ?? RESOLVED;
    const { promise, resolve } = (this.released ??= new Deferred());
    const watchdog = new Watchdog(this, SETTLING_TIME, () => resolve(undefined));
    return promise.then(() => watchdog.stop());
  }

  close(): Promise<void> {
    this.stopReading();
    return (this.closing ??= attempt(async () => this.transport.close()).catch((error: unknown) => {
      this.lostOutput = true;
      throw error;
    }));
  }

  closeAtOnce(): Promise<void> {
    return this.close();
  }

  abort(reason?: unknown): void {
    this.failure ??= { error: reason };
    this.lostOutput ||= this.bytesWritten > 0;
    this.released?.resolve(undefined);
    this.stopReading();
    try {
      this.transport.abort(reason);
    } catch (error) {
      process.emitWarning(codedError('ERR_TRANSPORT', "The transport's abort() threw", { cause: error }));
    }
  }

  fail(error: unknown): void {
    this.abort(error);
  }

  onRead(bytes: Uint8Array): void {
    if (this.interest !== 'discarding') this.bytesRead += bytes.length;
    if (bytes.length === 0) this.inputOver = true;
    this.client.reader.onReceived(bytes);
  }

  onReadFailed(error: unknown): void {
    this.inputOver = true;
    this.client.reader.onReceiveFailed(error);
  }

  onReadSettled(): void {
    if (this.interest === 'waiting') this.client.reader.onReadable();
    this.drain(this.draining);
  }

  private read(size: number, target?: Uint8Array): number {
    if (this.failure !== undefined) throw this.failure.error;
    if (this.inputOver) return WOULD_BLOCK;
    this.interest = 'waiting';
    if (this.reads.pending === undefined) this.reads.start(size, target);
    return PENDING;
  }

  private drain(draining: Draining): void {
    if (this.draining !== 'to the end') this.draining = draining;
    const due = this.draining === 'to the end' || (this.draining === 'while sending' && this.callsUnderWay > 0);
    if (due && !this.inputOver && this.reads.pending === undefined) this.reads.start(UNASKED_READ);
  }

  private stopReading(): void {
    this.inputOver = true;
    this.reads.cancel();
  }

  private whileSending<Result>(call: () => Promise<Result>): Promise<Result> {
    const settled = (): number => this.callsUnderWay--;
    this.callsUnderWay++;
    const result = Promise.resolve(attempt(call));
    result.then(settled, settled);
    this.drain(this.draining);
    return result;
  }
}

/** The transport's own driver if it has one, and otherwise an adapter. */
export function driverOf(transport: Transport): Driver {
  return (transport as { [kDriver]?: () => Driver })[kDriver]?.() ?? new TransportDriver(transport);
}
