import type { Payload } from './payload';
import type { LentBlock, Pool } from './pool';

export const EMPTY: Buffer = Buffer.alloc(0);
/** Up to here a loop beats `copy`, which has to make a view. */
const SHORT_COPY = 80;
const SURROGATE = /[\ud800-\udfff]/;

/**
 * One direction's buffered bytes, `block[start..end)`. It rewinds rather than wraps, so they are always one view.
 * It holds a block only while it holds bytes, and the smallest one that will do.
 */
export class Ring {
  block: Buffer = EMPTY;
  start = 0;
  end = 0;
  /** While set, someone holds a view: bytes stay where they are, and the block never goes back to the pool. */
  pinned = false;
  /** The block, if it is the pool's. */
  borrowed: LentBlock | undefined = undefined;
  private home: Buffer | undefined = undefined;

  /** A ring with no pool takes memory from the garbage collector. */
  constructor(private pool: Pool | undefined) {}

  get length(): number {
    return this.end - this.start;
  }

  /** Whether JavaScript took the memory away from under buffered bytes. */
  get detached(): boolean {
    return this.block.length < this.end;
  }

  get isFixed(): boolean {
    return this.home !== undefined;
  }

  /** Keeps the bytes in the caller's memory whenever they fit. */
  useMemory(memory: Buffer, filled: number): void {
    this.block = this.home = memory;
    this.end = filled;
  }

  setPinned(pinned: boolean): void {
    this.pinned = pinned;
  }

  /** Counts bytes that were put in the room after `end`. */
  commit(count: number): void {
    this.end += count;
  }

  /** A view of all its bytes, if it has any, and then of up to `count` of the payload's. */
  gather(payload: Payload | undefined, count: number): Uint8Array[] {
    const chunks = payload?.peek(count) ?? [];
    if (this.length > 0) chunks.unshift(this.view(this.length));
    return chunks;
  }

  view(count: number): Buffer {
    return this.block.subarray(this.start, this.start + count);
  }

  copy(count: number, bytes: Buffer = Buffer.allocUnsafe(count)): Buffer {
    const { block, start } = this;
    if (count > SHORT_COPY) block.copy(bytes, 0, start, start + count);
    else for (let at = 0; at < count; at++) bytes[at] = block[start + at] as number;
    return bytes;
  }

  /** Makes room for `count` bytes after `end`. Returns false if the bytes before them were detached. */
  makeRoom(count: number): boolean {
    if (this.end + count <= this.block.length) return true;
    const { length } = this;
    if (length > 0 && this.detached) return false;
    // Rewinding over less than it moves would make a slowly drained ring quadratic.
    const worthRewinding = this.start >= length || this.block === this.home;
    if (worthRewinding && !this.pinned && length + count <= this.block.length) {
      this.block.copyWithin(0, this.start, this.end);
      this.start = 0;
      this.end = length;
    } else {
      this.move(Math.max(length + count, this.start > 0 ? 2 * length : 0), 0);
    }
    return true;
  }

  /** A detached ring only counts what is appended, and stays detached for whoever comes to empty it. */
  append(bytes: Uint8Array): void {
    if (this.makeRoom(bytes.length)) this.block.set(bytes, this.end);
    this.end += bytes.length;
  }

  /** `most` is an upper bound of the texts' size in UTF-8. */
  appendTexts(texts: string[], most: number): void {
    // `join` is slower.
    let whole = '';
    for (const text of texts) whole += text;
    if (!this.makeRoom(most)) {
      this.end += whole.length;
      return;
    }
    const count = this.block.write(whole, this.end);
    // Joined, one text's lone surrogate could pair with the next one's.
    if (count === whole.length || !SURROGATE.test(whole)) this.end += count;
    else for (const text of texts) this.end += this.block.write(text, this.end);
  }

  prepend(bytes: Uint8Array): void {
    if (this.pinned || this.start < bytes.length) this.move(this.length + bytes.length, bytes.length);
    this.start -= bytes.length;
    this.block.set(bytes, this.start);
  }

  consume(count: number): void {
    this.start += count;
    this.releaseIfEmpty();
  }

  releaseIfEmpty(): void {
    if (this.start === this.end && !this.pinned) this.clear();
  }

  clear(): void {
    if (this.borrowed !== undefined && this.pinned) this.pool?.abandon(this.borrowed);
    else if (this.borrowed !== undefined) this.pool?.giveBack(this.borrowed);
    if (this.pinned && this.block === this.home) this.home = undefined;
    this.block = this.home ?? EMPTY;
    this.borrowed = undefined;
    this.start = this.end = 0;
    this.pinned = false;
  }

  /** Leaves the pinned block to whoever holds the view, and carries on in another. */
  surrender(): void {
    if (this.length === 0) this.clear();
    else if (!this.detached) this.move(this.length, 0);
  }

  /** Stops using the pool: after its connection is gone, nobody may come to empty the ring. */
  retire(): void {
    this.releaseIfEmpty();
    if (this.borrowed !== undefined) this.pool?.abandon(this.borrowed);
    this.borrowed = this.pool = undefined;
  }

  private move(size: number, offset: number): void {
    const { length } = this;
    const borrowed = this.pool?.borrow(size);
    const block = borrowed?.bytes ?? Buffer.allocUnsafeSlow(size + length);
    if (length > 0) this.block.copy(block, offset, this.start, this.end);
    this.clear();
    this.block = block;
    this.borrowed = borrowed;
    this.start = offset;
    this.end = offset + length;
  }
}
