import { MIN_BLOCK } from '../bytes/pool';
import { EMPTY, type Ring } from '../bytes/ring';
import { WOULD_BLOCK } from '../drivers/driver';
import { EAGAIN, isShortage, READABLE } from './addon';
import { blockOf, type Batch } from './batch';
import { addon, type Descriptor, type Receiver } from './descriptor';

/** What a socket may read for one readiness event, so that others get their turn. A call costs `MIN_COST` at least. */
const CREDIT = 256 << 10;
const MIN_COST = 4096;
const SMALL_READ = 4096;
const MAX_SAVED = 64 << 20;

let scratch: Buffer | undefined;

export interface InputOwner extends Descriptor {
  failWith(errno: number, syscall: string): void;
  /** What a call on the released socket throws. */
  readonly refusal: unknown;
}

/** The receiving side of a socket: readiness, the end, and input that had to leave the kernel early. */
export class SocketInput implements Receiver {
  bytesRead = 0;
  bytesDiscarded = 0;
  /** Whether the kernel has given the true end of the input. */
  ended = false;
  /** Who gets what the kernel holds. */
  taker: 'reader' | 'flow' | 'nobody' = 'reader';
  /** Input that has left the kernel, oldest first. */
  private saved: Buffer[] | undefined = undefined;
  private credit = 0;
  /** The room to offer next. Small blocks keep many connections within the processor's caches. */
  private expected = MIN_BLOCK;

  constructor(private readonly socket: InputOwner) {}

  get fd(): number {
    return this.socket.fd;
  }

  /** Whether the reader's next bytes are the kernel's. */
  get isInKernel(): boolean {
    return this.taker === 'reader' && this.saved === undefined && !this.ended && this.socket.fd >= 0;
  }

  /** Makes the next `receive` ask the kernel. */
  expect(): void {
    this.credit = CREDIT;
  }

  /** As `Driver.receive`. */
  receive(ring: Ring, room: number): number {
    if (this.mustWait()) return WOULD_BLOCK;
    if (!this.isInKernel) {
      const bytes = this.takeSaved(room);
      ring.append(bytes);
      return bytes.length;
    }
    const length = this.makeRoom(ring, room);
    const result = addon().receive(this.fd, blockOf(ring), ring.end, length);
    this.onReceived(ring, result, length);
    return result > 0 ? result : this.receive(ring, room);
  }

  receiveInto(target: Uint8Array): number {
    if (this.mustWait()) return WOULD_BLOCK;
    if (!this.isInKernel) return this.takeSaved(target.length).copy(target);
    const result = addon().receiveInto(this.fd, target);
    this.afterReceive(result, target.length);
    return result > 0 ? result : this.receiveInto(target);
  }

  /** Only small messages are batched: a large one is best handled while it is still in the cache. */
  joinBatch(batch: Batch<Receiver>, ring: Ring, room: number): void {
    if (this.expected > SMALL_READ || !this.isInKernel) return;
    const length = this.makeRoom(ring, room);
    batch.add(this, ring, ring.end, length);
  }

  onReceived(ring: Ring, result: number, length: number): void {
    if (result > 0) {
      ring.commit(result);
      const isLarge = ring.end === ring.block.length || result > SMALL_READ;
      this.expected = isLarge ? MAX_SAVED : Math.max(2 * result, MIN_BLOCK);
    } else {
      ring.releaseIfEmpty();
    }
    this.afterReceive(result, length);
  }

  pause(): void {
    if (this.taker !== 'nobody') this.socket.watch(READABLE, false);
  }

  discard(): void {
    this.taker = 'nobody';
    this.saved = undefined;
    this.socket.watch(READABLE, !this.ended);
  }

  putBack(bytes: Buffer): void {
    if (bytes.length > 0 && this.taker !== 'nobody') (this.saved ??= []).unshift(bytes);
  }

  takeAllSaved(): Buffer[] {
    const { saved = [] } = this;
    this.saved = undefined;
    return saved;
  }

  lendToFlow(): void {
    this.taker = 'flow';
  }

  takeBackFromFlow(received: number, ended: boolean): void {
    this.taker = 'reader';
    this.bytesRead += received;
    // What follows a body is a head, and whatever is read together with that cannot be spliced.
    this.expected = MIN_BLOCK;
    if (ended) this.afterReceive(0, 1);
    else this.expect();
  }

  /** Takes in what the kernel holds, to keep or to drop, and acts on an end or an error behind it. */
  absorb(): void {
    const last = this.ended || this.fd < 0 ? 1 : this.drainKernel();
    if (last <= 0) this.afterReceive(last, 1);
  }

  /** Takes in what the kernel holds of a failed socket. An end behind it counts only if it `canBeReal`. */
  salvage(canBeReal: boolean): void {
    this.ended ||= this.drainKernel() === 0 && canBeReal;
  }

  /** Returns the result of the last read, which is positive only if there was too much. */
  private drainKernel(): number {
    const buffer = (scratch ??= Buffer.allocUnsafeSlow(64 << 10));
    let count = 1;
    for (let left = this.taker === 'nobody' ? 16 * CREDIT : MAX_SAVED; left > 0 && count > 0; left -= count) {
      count = addon().receiveInto(this.fd, buffer);
      // A shortage must not cut off input that is about to become unreachable.
      for (let tries = 0; isShortage(count) && tries < 100; tries++) count = addon().receiveInto(this.fd, buffer);
      if (count <= 0) break;
      if (this.taker === 'nobody') {
        this.bytesDiscarded += count;
      } else {
        this.bytesRead += count;
        (this.saved ??= []).push(Buffer.from(buffer.subarray(0, count)));
      }
    }
    return count;
  }

  /** True if a read is sure to find nothing. Readiness then follows. */
  private mustWait(): boolean {
    if (!this.isInKernel) return this.taker === 'flow';
    if (this.credit > 0) return false;
    this.socket.watch(READABLE, true);
    return true;
  }

  /** Up to `size` saved bytes; none at the end. */
  private takeSaved(size: number): Buffer {
    const { saved } = this;
    if (saved === undefined && !this.ended && this.fd < 0) throw this.socket.refusal;
    if (saved === undefined) return EMPTY;
    const oldest = saved.shift() as Buffer;
    if (size < oldest.length) saved.unshift(oldest.subarray(size));
    if (saved.length === 0) this.saved = undefined;
    return oldest.subarray(0, size);
  }

  /** Returns how many bytes, up to `room`, the ring's block can now take. */
  private makeRoom(ring: Ring, room: number): number {
    ring.makeRoom(Math.min(room, this.expected));
    return Math.min(room, ring.block.length - ring.end);
  }

  private afterReceive(result: number, length: number): void {
    const { socket } = this;
    // After a short read the next would only find nothing.
    this.credit = result < length ? 0 : this.credit - Math.max(result, MIN_COST);
    if (result > 0) {
      this.bytesRead += result;
    } else if (result === EAGAIN) {
      socket.watch(READABLE, true);
    } else if (isShortage(result)) {
      socket.backOff(READABLE);
    } else {
      socket.watch(READABLE, false);
      if (result === 0) this.ended = true;
      else socket.failWith(result, 'read');
    }
  }
}
