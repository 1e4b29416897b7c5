import { markAsUntransferable } from 'node:worker_threads';

import { clearInterval, setInterval } from '../time/timers';

/** The smallest block. The others are its doublings. */
export const MIN_BLOCK = 1024;
const MAX_SPARE_BYTES = 16 << 20;
const TRIM_INTERVAL = 1000;

/** The memory of one ring. */
export interface Block {
  /** Empty once someone has detached it through a view. */
  readonly bytes: Buffer;
  /** What the pool knows it by. */
  readonly number: number;
}

/** Where rings get their memory. */
export interface Pool {
  /** The smallest block that holds `size` bytes. It may still hold an earlier borrower's bytes. */
  borrow(size: number): Block;
  /** Takes back a block of which no view is in use. */
  giveBack(block: Block): void;
  /** Leaves a block to the garbage collector, because someone may still be looking at it. */
  abandon(block: Block): void;
}

const pooledMemory = new WeakSet<ArrayBufferLike>();

export function markAsPooled({ bytes }: Block): void {
  markAsUntransferable(bytes.buffer);
  pooledMemory.add(bytes.buffer);
}

/** Whether these bytes live in a block, and so may pass to another connection. */
export function isPooled(bytes: Uint8Array): boolean {
  return pooledMemory.has(bytes.buffer);
}

interface SizeClass {
  readonly spare: Block[];
  /** How many blocks at the bottom nobody has borrowed since the last trim. */
  unused: number;
}

/** JavaScript memory, for drivers that work without the addon. A block's number is its size class. */
class HeapPool implements Pool {
  lentBytes = 0;
  spareBytes = 0;
  private readonly classes: SizeClass[] = [];
  private trimTimer: NodeJS.Timeout | undefined;

  borrow(size: number): Block {
    const number = size <= MIN_BLOCK ? 0 : 32 - Math.clz32((size - 1) / MIN_BLOCK);
    const sizeClass = (this.classes[number] ??= { spare: [], unused: 0 });
    let block;
    // A stale view can be used to detach a block that is already back here.
    do {
      block = sizeClass.spare.pop();
      if (block !== undefined) this.spareBytes -= sizeOf(number);
    } while (block?.bytes.length === 0);
    sizeClass.unused = Math.min(sizeClass.unused, sizeClass.spare.length);
    if (block === undefined) markAsPooled((block = { bytes: Buffer.allocUnsafeSlow(sizeOf(number)), number }));
    this.lentBytes += sizeOf(number);
    return block;
  }

  giveBack(block: Block): void {
    this.abandon(block);
    if (this.spareBytes + sizeOf(block.number) > MAX_SPARE_BYTES) return;
    this.classes[block.number]?.spare.push(block);
    this.spareBytes += sizeOf(block.number);
    this.trimTimer ??= setInterval(() => this.trim(), TRIM_INTERVAL).unref();
  }

  abandon(block: Block): void {
    this.lentBytes -= sizeOf(block.number);
  }

  private trim(): void {
    this.classes.forEach(({ spare, unused }, number) => {
      this.spareBytes -= spare.splice(0, unused).length * sizeOf(number);
      this.classes[number] = { spare, unused: spare.length };
    });
    if (this.spareBytes > 0) return;
    clearInterval(this.trimTimer);
    this.trimTimer = undefined;
  }
}

function sizeOf(sizeClass: number): number {
  return MIN_BLOCK * 2 ** sizeClass;
}

export const heapPool: HeapPool = new HeapPool();
