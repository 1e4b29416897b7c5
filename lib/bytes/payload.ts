import { detachedError } from '../errors';
import { toBytes } from '../validate';
import { isPooled } from './pool';

/** What a write takes. Strings are sent as UTF-8. */
export type WriteData = string | Uint8Array | readonly (string | Uint8Array)[];

/** IOV_MAX, less one for the ring. */
const MAX_CHUNKS = 1023;
const BATCH_SIZE = 8192;

/** The unsent part of one write. It refers to the caller's memory. */
export class Payload {
  remaining = 0;
  private readonly chunks: Uint8Array[] = [];
  private readonly lengths: number[] = [];
  private next = 0;
  private batch: Buffer | undefined = undefined;

  constructor(data: WriteData) {
    for (const part of Array.isArray(data) ? (data as unknown[]) : [data]) {
      const bytes = toBytes(part, 'The data');
      if (bytes.length === 0) continue;
      // A view of fixed length turns empty if its memory is detached or shrunk, and cannot grow.
      this.chunks.push(typeof part === 'string' ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
      this.lengths.push(bytes.length);
      this.remaining += bytes.length;
    }
  }

  /** Whether the caller took away the memory of bytes that are still to be sent. */
  get detached(): boolean {
    return this.chunks.some((chunk, index) => index >= this.next && chunk.length !== this.lengths[index]);
  }

  /** For a write that has to wait: a view of a ring could pass to another connection meanwhile. */
  copyPooledChunks(): void {
    for (let index = this.next; index < this.chunks.length; index++) {
      const chunk = this.chunks[index] as Uint8Array;
      if (isPooled(chunk)) this.chunks[index] = Buffer.from(chunk);
    }
  }

  /** Copies `other` onto the end, if both are small. Nothing of this payload has been sent. */
  absorb(other: Payload): boolean {
    const total = this.remaining + other.remaining;
    if (total > BATCH_SIZE || this.detached) return false;
    const parts = this.batch === undefined ? [...this.chunks, ...other.chunks] : other.chunks;
    let end = this.batch === undefined ? 0 : this.remaining;
    this.batch ??= Buffer.allocUnsafeSlow(BATCH_SIZE);
    for (const part of parts) {
      this.batch.set(part, end);
      end += part.length;
    }
    this.chunks.splice(0, Infinity, this.batch.subarray(0, total));
    this.lengths.splice(0, Infinity, total);
    this.remaining = total;
    return true;
  }

  /** The next chunks, up to `limit` bytes. Throws `ERR_DETACHED` if the caller took their memory away. */
  peek(limit: number, maxChunks: number = MAX_CHUNKS): Uint8Array[] {
    const chunks: Uint8Array[] = [];
    for (let index = this.next, left = limit; left > 0 && index < this.chunks.length; index++) {
      const chunk = this.chunks[index] as Uint8Array;
      if (chunk.length !== this.lengths[index]) throw detachedError('The buffer of a pending write');
      if (chunks.push(chunk.length > left ? chunk.subarray(0, left) : chunk) === maxChunks) break;
      left -= chunk.length;
    }
    return chunks;
  }

  advance(count: number): void {
    this.remaining -= count;
    for (let left = count; left > 0;) {
      const length = this.lengths[this.next] as number;
      if (left < length) {
        const chunk = this.chunks[this.next] as Uint8Array;
        if (chunk.length > 0) this.chunks[this.next] = chunk.subarray(left);
        this.lengths[this.next] = length - left;
        return;
      }
      left -= length;
      this.next++;
    }
  }
}
