import { clearInterval, setInterval } from '../time/timers';

import { markAsUntransferable } from 'node:worker_threads';

/** The smallest block. The others are its doublings. */
export const MIN_BLOCK = 1024;
const MAX_POOLED_BYTES = 16 << 20;
const TRIM_INTERVAL = 1000;

interface SizeClass {
  readonly size: number;
  readonly blocks: Buffer[];
  /** How many blocks at the bottom nobody has borrowed since the last trim. */
  unused: number;
}

const sizeClasses: SizeClass[] = [];
const blockMemory = new WeakSet<ArrayBufferLike>();
let trimTimer: NodeJS.Timeout | undefined;

/** The bytes of all blocks that are borrowed, and of all that wait in the pool. */
export const usage: { borrowed: number; pooled: number } = { borrowed: 0, pooled: 0 };

/** The sizeClass of the smallest blocks that hold `size` bytes. */
function sizeClassFor(size: number): SizeClass {
  const rank = size <= MIN_BLOCK ? 0 : 32 - Math.clz32((size - 1) / MIN_BLOCK);
  return (sizeClasses[rank] ??= { size: MIN_BLOCK * 2 ** rank, blocks: [], unused: 0 });
}

function trim(): void {
  sizeClasses.forEach((sizeClass) => {
    usage.pooled -= sizeClass.blocks.splice(0, sizeClass.unused).length * sizeClass.size;
    sizeClass.unused = sizeClass.blocks.length;
  });
  if (usage.pooled > 0) return;
  clearInterval(trimTimer);
  trimTimer = undefined;
}

/** A block of at least `size` bytes. It may still hold an earlier borrower's bytes. */
export function borrow(size: number): Buffer {
  const sizeClass = sizeClassFor(size);
  const blockSize = sizeClass.size;
  for (let block; (block = sizeClass.blocks.pop()) !== undefined;) {
    usage.pooled -= blockSize;
    sizeClass.unused = Math.min(sizeClass.unused, sizeClass.blocks.length);
    // A stale view can be used to detach a block that is already back here.
    if (block.length === 0) continue;
    usage.borrowed += blockSize;
    return block;
  }
  const block = Buffer.allocUnsafeSlow(blockSize);
  markAsUntransferable(block.buffer);
  blockMemory.add(block.buffer);
  usage.borrowed += blockSize;
  return block;
}

/** Takes back a block of which no view is in use. `size` is its length when borrowed. */
export function giveBack(block: Buffer, size: number): void {
  usage.borrowed -= size;
  if (block.length !== size || usage.pooled + size > MAX_POOLED_BYTES) return;
  sizeClassFor(size).blocks.push(block);
  usage.pooled += size;
  trimTimer ??= setInterval(trim, TRIM_INTERVAL).unref();
}

/** Leaves a borrowed block to the garbage collector, because someone may still be looking at it. */
export function abandon(size: number): void {
  usage.borrowed -= size;
}

/** Whether these bytes live in a block, and so may pass to another connection. */
export function isPooled(bytes: Uint8Array): boolean {
  return blockMemory.has(bytes.buffer);
}
