import { DEBUG, expire } from '../bytes/debug';
import type { Pool } from '../bytes/pool';
import { Ring } from '../bytes/ring';
import { rangeError } from '../errors';
import { checkInteger } from '../validate';

const MAX_UTF8_PER_UNIT = 3;

/** The write ring, with the strings that are not yet encoded into it and the room that `reserve` has lent out. */
export class WriteBuffer {
  /** Whether the reserved view is the room after the ring's bytes. */
  reservedInPlace = false;
  private reservation: Buffer | undefined = undefined;
  private readonly bytes: Ring;
  /** Strings that count as the ring's: encoding them together is several times faster. */
  private texts: string[] | undefined = undefined;
  /** The most that they can take. */
  private textBytes = 0;

  constructor(pool: Pool) {
    this.bytes = new Ring(pool);
  }

  get ring(): Ring {
    if (this.texts !== undefined) {
      this.bytes.appendTexts(this.texts, this.textBytes);
      this.texts = undefined;
      this.textBytes = 0;
    }
    return this.bytes;
  }

  /** Takes `text` if it is sure to leave the ring below `limit`. */
  tryText(text: string, limit: number): boolean {
    const most = text.length * MAX_UTF8_PER_UNIT;
    if (most === 0 || this.bytes.isFixed) return false;
    if (this.bytes.length + this.textBytes + most >= limit && this.ring.length + most >= limit) return false;
    if (this.texts === undefined) this.texts = [text];
    else this.texts.push(text);
    this.textBytes += most;
    return true;
  }

  append(chunks: readonly Uint8Array[]): void {
    this.displaceReservation();
    for (const chunk of chunks) this.ring.append(chunk);
  }

  reserve(count: number): Buffer {
    const { ring } = this;
    this.displaceReservation();
    // Displacing a reservation would cost the ring a caller's own memory.
    if (DEBUG || ring.isFixed || count === 0) return (this.reservation = Buffer.alloc(count));
    ring.makeRoom(count);
    ring.setPinned((this.reservedInPlace = true));
    // The block may hold another connection's bytes.
    return (this.reservation = ring.block.subarray(ring.end, ring.end + count).fill(0));
  }

  /**
   * Ends the reservation. Its first `count` bytes join the ring if `isNext` and they lie in place; otherwise a copy is
   * returned, to be written. The ring stays pinned if it is `beingSent`.
   */
  commit(count: number, isNext: boolean, beingSent: boolean): Buffer | undefined {
    const { reservation: view, ring } = this;
    if (view === undefined) throw rangeError('commit() needs a view from reserve(), and takes each only once');
    checkInteger(count, 'The count to commit', 0, view.length);
    const copy = this.reservedInPlace && isNext ? undefined : Buffer.from(view.subarray(0, count));
    if (copy === undefined) ring.commit(count);
    if (this.reservedInPlace) ring.setPinned(beingSent);
    this.reservedInPlace = false;
    this.reservation = undefined;
    if (DEBUG) expire(view);
    ring.releaseIfEmpty();
    return copy;
  }

  /** Lets the ring grow: a reserved view keeps its memory, which is then no longer the ring's. */
  private displaceReservation(): void {
    if (this.reservedInPlace) this.ring.surrender();
    this.reservedInPlace = false;
  }
}
