import { types } from 'node:util';

import type { Payload } from '../bytes/payload';
import { Ring } from '../bytes/ring';
import { attempt, onAbort } from '../cancel';
import type { Batch, PortWriter } from '../drivers/driver';
import { asFailure, detachedError } from '../errors';
import type { Deadline } from '../time/deadline';
import { nextTurn } from '../time/timers';
import { atTurnEnd } from '../time/turn';
import type { Transport } from '../transport/transport';
import type { Channel } from './channel';
import { checkCount } from './intake';
import { WriteQueue, type Operation } from './write-queue';

/** After sending this much a connection lets the event loop turn. A send counts as `MIN_SEND_COST` at least. */
const BYTES_PER_TURN = 2 << 20;
const MIN_SEND_COST = 4096;
const MAX_SEND = 1 << 30;
const MAX_UTF8_PER_UNIT = 3;

/** Moves the ring's bytes, and then the queued operations, to the transport in order. `Writer` feeds it. */
export class Sender implements PortWriter {
  /** Bytes that the transport has taken. */
  sent = 0;
  /** What sending waits for: the port to turn writable, a call to the transport, or the next turn. */
  waitingFor: 'port' | 'transport' | 'turn' | undefined;
  deadline: Deadline | undefined;
  /** Made when a call first has to wait. */
  protected queue: WriteQueue | undefined;
  /** Whether the room after the ring's bytes is lent out by `reserve`. */
  protected reserved = false;
  protected halted = false;
  /** Whether the ring is to be emptied with no operation asking for it. */
  private draining = false;
  private scheduled = false;
  private pumping = false;
  private burst = 0;
  private readonly bytes = new Ring();
  /** Strings that count as the ring's and are not in it yet: encoding them together is several times faster. */
  private texts: string[] | undefined;
  /** The most that they can take. */
  private textBytes = 0;

  constructor(readonly channel: Channel) {}

  get ring(): Ring {
    if (this.texts !== undefined) this.encodeTexts(this.texts);
    return this.bytes;
  }

  get capacity(): number {
    return this.channel.settings.writerCapacity;
  }

  /** Free bytes in the ring. */
  get room(): number {
    return this.limit - this.ring.length;
  }

  /** Whether no operation is ahead of a new call. */
  get idle(): boolean {
    return this.queue?.head === undefined;
  }

  onTurnEnd(): void {
    this.scheduled = false;
    this.burst = 0;
    this.drain();
  }

  onWritable(): void {
    this.resume('port');
  }

  offerBytes(batch: Batch): void {
    const { ring } = this;
    if (this.halted || !this.idle || this.waitingFor !== undefined || ring.length === 0 || ring.detached) return;
    batch.add(ring.block, ring.start, ring.length);
    this.waitingFor = 'port';
  }

  onSent(count: number): void {
    const buffered = this.ring.length;
    this.waitingFor = this.advance(count, buffered) < buffered ? 'port' : undefined;
  }

  /** Sends what the ring holds, as far as that needs no waiting. */
  drain(): void {
    this.draining = true;
    this.pump();
  }

  /** Aborts and throws if the ring's bytes are gone. */
  checkAttached(): void {
    const { ring } = this;
    if (ring.detached && ring.length > 0) this.onDetached('The write ring');
  }

  /** To be called when the ring has grown. */
  protected onBuffered(): void {
    if (this.room <= 0) this.drain();
    else this.schedule();
  }

  /** Buffers `text` if it is sure to leave room in the ring. */
  protected tryToBufferText(text: string): boolean {
    const most = text.length * MAX_UTF8_PER_UNIT;
    if (most === 0 || this.bytes.isFixed) return false;
    if (this.bytes.length + this.textBytes + most >= this.limit && most >= this.room) return false;
    if (this.texts === undefined) this.texts = [text];
    else this.texts.push(text);
    this.textBytes += most;
    this.schedule();
    return true;
  }

  /** Lets the ring grow: a reserved view keeps its memory, which is then no longer the ring's. */
  protected displaceReservation(): void {
    this.reserved = false;
    this.ring.surrender();
  }

  protected enqueue<Result>(operation: Operation<Result>, signal?: AbortSignal): Promise<Result> {
    const queued = operation as Operation;
    const queue = (this.queue ??= new WriteQueue());
    queue.push(queued);
    this.pump();
    if (queue.includes(queued)) {
      operation.payload?.copyPooledChunks();
      operation.signal = signal;
      operation.stopListening = onAbort(signal, (reason) => this.cancel([queued], reason));
    }
    return operation.promise;
  }

  protected cancel(operations: Operation[], reason: unknown): void {
    // The peer has, or may get, the start of a message whose rest will never come.
    if (operations.some((operation) => operation.started)) this.channel.abortWithLoss(reason);
    for (const operation of operations) {
      if (this.queue?.includes(operation) === true) this.queue.remove(operation);
      operation.reject(reason);
    }
    this.pump();
  }

  /** When aligned, the ring is full at the next multiple of the capacity. */
  private get limit(): number {
    const { writerCapacity, aligned } = this.channel.settings;
    return aligned ? writerCapacity - (this.sent % writerCapacity) : writerCapacity;
  }

  private encodeTexts(texts: string[]): void {
    this.bytes.appendTexts(texts, this.textBytes);
    this.texts = undefined;
    this.textBytes = 0;
  }

  private schedule(): void {
    const { port, settings } = this.channel;
    if (this.scheduled || !settings.autoFlush) return;
    this.scheduled = true;
    if (port === undefined) atTurnEnd(this);
    else port.sendAtTurnEnd();
  }

  private resume(after: 'port' | 'turn'): void {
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
      while (!this.halted) {
        const head = this.queue?.head;
        if (head !== undefined && this.tryToComplete(head)) continue;
        if (head === undefined) this.deadline?.disarm();
        if (this.ring.length === 0) this.draining = false;
        if (this.waitingFor !== undefined || (head === undefined && !this.draining)) break;
        if (this.burst < BYTES_PER_TURN) this.send(head);
        else this.yieldTurn();
      }
    } catch (error) {
      this.channel.onOutputError(asFailure(error));
    }
    this.pumping = false;
  }

  private tryToComplete(head: Operation): boolean {
    const { payload } = head;
    if (payload !== undefined) {
      const { remaining } = payload;
      // A write as large as the ring gains nothing from it.
      if (remaining > 0 && (remaining > this.room || remaining >= this.capacity)) return false;
      if (head.started && this.waitingFor === 'transport') return false;
      if (this.reserved) this.displaceReservation();
      for (const chunk of this.chunksOf(payload, remaining, Infinity)) this.ring.append(chunk);
      this.complete(head, undefined);
      if (remaining > 0) this.onBuffered();
      return true;
    }
    if (this.waitingFor === 'transport' || (this.ring.length > 0 && head.room > this.room)) return false;
    const result = head.action();
    if (types.isPromise(result)) this.waitForTransport(result, () => this.complete(head, undefined));
    else this.complete(head, result);
    return this.waitingFor === undefined || this.queue?.head !== head;
  }

  private complete(operation: Operation, result: unknown): void {
    if (this.queue?.includes(operation) === true) this.queue.remove(operation);
    operation.resolve(result);
  }

  private chunksOf(payload: Payload, limit: number, maxChunks?: number): Uint8Array[] {
    return payload.peek(limit, maxChunks) ?? this.onDetached('The buffer of a pending write');
  }

  protected onDetached(what: string): never {
    const error = detachedError(what);
    this.channel.abortWithLoss(error);
    throw error;
  }

  /** How much of the first queued write leaves with the ring's bytes, from the caller's own memory. */
  private directBytes(payload: Payload | undefined): number {
    if (payload === undefined) return 0;
    const { port, settings } = this.channel;
    const buffered = this.ring.length;
    const total = Math.min(buffered + payload.remaining, MAX_SEND);
    if (settings.aligned) return Math.max(total - ((this.sent + total) % settings.writerCapacity) - buffered, 0);
    // Once a transport has seen a write, cancelling it costs the connection. So it sees one as late as possible.
    return port !== undefined || buffered === 0 ? total - buffered : 0;
  }

  private send(head: Operation | undefined): void {
    const { ring, channel } = this;
    const { port } = channel;
    const buffered = ring.length;
    this.checkAttached();
    const payload = head?.payload;
    const direct = this.directBytes(payload);
    if (port !== undefined && direct === 0) {
      this.onSent(port.send(ring.block, ring.start, buffered));
      return;
    }
    if (port === undefined) payload?.copyPooledChunks();
    const chunks = payload === undefined ? [] : this.chunksOf(payload, direct);
    if (buffered > 0) chunks.unshift(ring.view(buffered));
    const offered = chunks.reduce((total, chunk) => total + chunk.length, 0);
    if (port !== undefined) {
      if (this.advance(port.sendChunks(chunks, offered), buffered) < offered) this.waitingFor = 'port';
      return;
    }
    if (head !== undefined && direct > 0) head.started = true;
    if (buffered > 0) ring.pinned = true;
    this.waitForTransport(
      attempt(() => (channel.transport as Transport).writeSome(chunks)),
      (count) => {
        checkCount(count, 'writeSome', 1, offered);
        channel.moved += this.advance(count, buffered);
      },
    );
  }

  /** The transport took `count` bytes, of which up to `buffered` were the ring's and the rest the first write's. */
  private advance(count: number, buffered: number): number {
    const { ring, queue } = this;
    this.sent += count;
    this.burst += Math.max(count, MIN_SEND_COST);
    ring.consume(Math.min(count, buffered));
    if (ring.length === 0) this.draining = false;
    if (count > buffered && queue?.head !== undefined) {
      queue.head.started = true;
      queue.head.payload?.advance(count - buffered);
      queue.bytes -= count - buffered;
    }
    return count;
  }

  private waitForTransport<Result>(call: Promise<Result>, onDone: (result: Result) => void): void {
    this.waitingFor = 'transport';
    const settle = (): boolean => {
      this.waitingFor = undefined;
      this.ring.pinned = this.reserved;
      return !this.halted;
    };
    Promise.resolve(call)
      .then((result) => {
        if (!settle()) return;
        onDone(result);
        this.pump();
      })
      .catch((error: unknown) => {
        if (settle()) this.channel.onOutputError(asFailure(error));
      });
  }

  private yieldTurn(): void {
    this.waitingFor = 'turn';
    void nextTurn().then(() => this.resume('turn'));
  }
}
