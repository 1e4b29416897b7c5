import { types } from 'node:util';

import type { Payload } from '../bytes/payload';
import type { Ring } from '../bytes/ring';
import { WOULD_BLOCK, type DriverWriter } from '../drivers/driver';
import { asFailure, codeOf, detachedError } from '../errors';
import type { Deadline } from '../time/deadline';
import { nextTurn } from '../time/timers';
import type { ChannelContext } from './context';
import { WriteBuffer } from './write-buffer';
import { WriteQueue, type Operation } from './write-queue';

/** After sending this much a connection lets the event loop turn. A send counts as `MIN_SEND_COST` at least. */
const BYTES_PER_TURN = 2 << 20;
const MIN_SEND_COST = 4096;
const MAX_SEND = 1 << 30;

/** Moves the buffer's bytes, and then the queued operations, to the driver in order. */
export class Sender implements DriverWriter {
  readonly buffer: WriteBuffer;
  /** Made when a call first has to wait. */
  queue: WriteQueue | undefined = undefined;
  /** Armed by the writer, and disarmed here when no call waits any more. */
  deadline: Deadline | undefined = undefined;
  /** What sending waits for: room in the driver, the outcome of a call to it, or the next turn. */
  waitingFor: 'room' | 'outcome' | 'turn' | undefined = undefined;
  /** Bytes that the driver has taken. */
  sent = 0;
  /** Whether the ring is to be emptied with no operation asking for it. */
  private draining = false;
  private scheduled = false;
  private pumping = false;
  private burst = 0;

  constructor(private readonly channel: ChannelContext) {
    this.buffer = new WriteBuffer(channel.driver.pool);
  }

  /** When aligned, the ring is full at the next multiple of the capacity. */
  get limit(): number {
    const { writerCapacity, aligned } = this.channel.settings;
    return aligned ? writerCapacity - (this.sent % writerCapacity) : writerCapacity;
  }

  /** Free bytes in the ring. */
  get room(): number {
    return this.limit - this.buffer.ring.length;
  }

  /** Whether no operation is ahead of a new call. */
  get idle(): boolean {
    return this.queue?.head === undefined;
  }

  setDeadline(deadline: Deadline | undefined): void {
    this.deadline?.disarm();
    this.deadline = deadline;
  }

  onTurnEnd(): void {
    this.scheduled = false;
    this.burst = 0;
    if (!this.idle || this.buffer.ring.length > 0) this.drain();
  }

  onWritable(): void {
    this.resume('room');
  }

  ringToSend(): Ring | undefined {
    const { ring } = this.buffer;
    const isDue = ring.length > 0 && this.idle && this.waitingFor === undefined;
    if (!isDue || this.channel.state.halted || ring.detached) return undefined;
    this.waitingFor = 'outcome';
    return ring;
  }

  onSent(count: number): void {
    this.waitingFor = undefined;
    this.advance(count, count);
  }

  /** Sends what the ring holds, as far as that needs no waiting. */
  drain(): void {
    this.draining = true;
    this.pump();
  }

  /** To be called when the ring has grown. */
  onBuffered(): void {
    if (this.room <= 0) this.drain();
    else this.schedule();
  }

  /** Has the ring sent before the event loop sleeps. */
  schedule(): void {
    if (this.scheduled || !this.channel.settings.autoFlush) return;
    this.scheduled = true;
    this.channel.driver.sendAtTurnEnd();
  }

  /** Aborts and throws if the ring's bytes are gone, or with `reserved` the room after them. */
  checkAttached(reserved: boolean = false): void {
    const { ring, reservedInPlace } = this.buffer;
    if (!(reserved ? reservedInPlace && ring.block.length === 0 : ring.detached && ring.length > 0)) return;
    const error = detachedError(reserved ? 'The reserved view' : 'The write ring');
    this.channel.apply('broken', error);
    throw error;
  }

  reserve(count: number): Buffer {
    this.checkAttached();
    return this.buffer.reserve(count);
  }

  enqueue(operation: Operation, signal?: AbortSignal): void {
    const queue = (this.queue ??= new WriteQueue());
    queue.push(operation);
    this.pump();
    if (queue.includes(operation)) operation.wait(signal, (reason) => this.cancel([operation], reason));
  }

  cancel(operations: Operation[], reason: unknown): void {
    const { queue } = this;
    // The peer has, or may get, the start of a message whose rest will never come. A cancellation that comes from
    // inside the driver's call finds the first write on offer.
    const isCut = (each: Operation): boolean => each === queue?.head && (queue.headStarted || this.pumping);
    if (operations.some((operation) => operation.isWrite && isCut(operation))) this.channel.apply('broken', reason);
    for (const operation of operations) {
      queue?.remove(operation);
      operation.reject(reason);
    }
    this.pump();
  }

  private resume(after: 'room' | 'turn'): void {
    if (this.waitingFor !== after) return;
    this.waitingFor = undefined;
    this.burst = 0;
    this.pump();
  }

  private pump(): void {
    // A transport may call back into its connection from inside a write.
    if (this.pumping) return;
    this.pumping = true;
    try {
      while (!this.channel.state.halted) {
        const head = this.queue?.head;
        if (head !== undefined && this.tryToComplete(head)) continue;
        if (head === undefined) this.deadline?.disarm();
        if (this.buffer.ring.length === 0) this.draining = false;
        if (this.waitingFor !== undefined || (head === undefined && !this.draining)) break;
        if (this.burst >= BYTES_PER_TURN) this.yieldTurn();
        else this.send(head);
      }
    } catch (error) {
      this.channel.apply(codeOf(error) === 'ERR_DETACHED' ? 'broken' : 'failed', asFailure(error));
    }
    this.pumping = false;
  }

  private tryToComplete(head: Operation): boolean {
    const { payload, source } = head;
    if (payload !== undefined) {
      const { remaining } = payload;
      // A write as large as the ring gains nothing from it.
      if (remaining > 0 && (remaining > this.room || remaining >= this.channel.settings.writerCapacity)) return false;
      if (this.waitingFor === 'outcome' && this.queue?.headStarted === true) return false;
      this.buffer.append(payload.peek(remaining, Infinity));
      this.queue?.complete(head, undefined);
      if (remaining > 0) this.onBuffered();
      return true;
    }
    if (this.waitingFor === 'outcome' || source?.isSent === false) return false;
    if (this.buffer.ring.length > 0 && head.room > this.room) return false;
    const result = head.action();
    if (types.isPromise(result)) this.waitForOutcome(result, () => this.queue?.complete(head, undefined));
    else this.queue?.complete(head, result);
    return this.waitingFor === undefined || this.queue?.head !== head;
  }

  /** How much of the first queued write leaves with the ring's bytes, from the caller's own memory. */
  private directBytes(payload: Payload, buffered: number): number {
    const { driver, settings } = this.channel;
    const total = Math.min(buffered + payload.remaining, MAX_SEND);
    if (settings.aligned) return Math.max(total - ((this.sent + total) % settings.writerCapacity) - buffered, 0);
    return driver.gathers || buffered === 0 ? total - buffered : 0;
  }

  private send(head: Operation | undefined): void {
    const { ring } = this.buffer;
    const buffered = ring.length;
    this.checkAttached();
    const direct = head?.payload === undefined ? 0 : this.directBytes(head.payload, buffered);
    const source = buffered === 0 ? head?.source : undefined;
    const result = source?.send(BYTES_PER_TURN) ?? this.channel.driver.send(ring, head?.payload, direct);
    if (result === WOULD_BLOCK) {
      this.waitingFor = 'room';
    } else if (typeof result === 'number') {
      this.advance(result, buffered);
    } else {
      if (direct > 0) this.queue?.advance(0);
      this.waitForOutcome(result, (count) => this.advance(count, buffered));
    }
  }

  /** The driver took `count` bytes, of which up to `buffered` were the ring's and the rest the first write's. */
  private advance(count: number, buffered: number): void {
    const { ring } = this.buffer;
    this.sent += count;
    this.burst += Math.max(count, MIN_SEND_COST);
    ring.consume(Math.min(count, buffered));
    if (ring.length === 0) this.draining = false;
    if (count > buffered) this.queue?.advance(count - buffered);
  }

  private waitForOutcome<Result>(call: Promise<Result>, onDone: (result: Result) => void): void {
    this.waitingFor = 'outcome';
    const settle = (): boolean => {
      this.waitingFor = undefined;
      this.buffer.ring.setPinned(this.buffer.reservedInPlace);
      return !this.channel.state.halted;
    };
    call.then(
      (result) => {
        if (!settle()) return;
        onDone(result);
        this.pump();
      },
      (error: unknown) => settle() && this.channel.apply('outputFailed', asFailure(error)),
    );
  }

  private yieldTurn(): void {
    this.waitingFor = 'turn';
    void nextTurn().then(() => this.resume('turn'));
  }
}
