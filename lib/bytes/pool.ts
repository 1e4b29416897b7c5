import { markAsUntransferable } from 'node:worker_threads';

import { ignore } from '../errors';
import { clearInterval, setInterval } from '../time/timers';

/** The smallest block. The others are its doublings. */
export const MIN_BLOCK = 1024;
const TRIM_INTERVAL = 1000;

/** The memory of one ring. */
export interface Block {
  /** Empty once someone has detached it through a view. */
  readonly bytes: Buffer;
  /** What its source knows it by. */
  readonly number: number;
}

/** The owner of a pool's memory. */
export interface BlockSource {
  /** Its memory cannot be transferred by `postMessage` or `structuredClone`. */
  allocate(size: number): Block;
  /** Unless it is `reusable`, someone may still be looking at it. */
  free(number: number, reusable: boolean): void;
}

export interface LentBlock extends Block {
  readonly sizeClass: SizeClass;
}

interface SizeClass {
  readonly size: number;
  readonly spare: LentBlock[];
  /** How many blocks at the bottom nobody has borrowed since the last trim. */
  unused: number;
}

const pooledMemory = new WeakSet<ArrayBufferLike>();

/** Whether these bytes live in a block, and so may pass to another connection. */
export function isPooled(bytes: Uint8Array): boolean {
  return pooledMemory.has(bytes.buffer);
}

/** Lends blocks to rings. It keeps those in recent use at hand, since asking the source costs more than a message. */
export class Pool {
  lentBytes = 0;
  spareBytes = 0;
  private readonly classes: SizeClass[] = [];
  private trimTimer: NodeJS.Timeout | undefined = undefined;

  constructor(
    private readonly source: BlockSource,
    private readonly maxSpareBytes: number,
  ) {}

  /** The smallest block that holds `size` bytes. It may still hold an earlier borrower's bytes. */
  borrow(size: number): LentBlock {
    const rank = size <= MIN_BLOCK ? 0 : 32 - Math.clz32((size - 1) / MIN_BLOCK);
    const sizeClass = (this.classes[rank] ??= { size: MIN_BLOCK * 2 ** rank, spare: [], unused: 0 });
    for (;;) {
      const spare = sizeClass.spare.pop();
      const block = spare ?? this.allocate(sizeClass);
      if (spare !== undefined) this.spareBytes -= sizeClass.size;
      sizeClass.unused = Math.min(sizeClass.unused, sizeClass.spare.length);
      this.lentBytes += sizeClass.size;
      if (block.bytes.length > 0) return block;
      // A stale view was used to detach it.
      this.abandon(block);
    }
  }

  /** Takes back a block of which no view is in use. */
  giveBack(block: LentBlock): void {
    const { size, spare } = block.sizeClass;
    this.lentBytes -= size;
    spare.push(block);
    this.spareBytes += size;
    while (this.spareBytes > this.maxSpareBytes) this.evict();
    this.trimTimer ??= setInterval(this.trim.bind(this), TRIM_INTERVAL).unref();
  }

  /** Leaves a block to the garbage collector, because someone may still be looking at it. */
  abandon(block: LentBlock): void {
    this.lentBytes -= block.sizeClass.size;
    this.source.free(block.number, false);
  }

  private allocate(sizeClass: SizeClass): LentBlock {
    const { bytes, number } = this.source.allocate(sizeClass.size);
    pooledMemory.add(bytes.buffer);
    return { bytes, number, sizeClass };
  }

  /** Takes from the size that holds the most, so that what a burst left behind cannot crowd out the sizes in use. */
  private evict(): void {
    const bytesOf = ({ size, spare }: SizeClass): number => size * spare.length;
    const fullest = this.classes.reduce((most, each) => (bytesOf(each) > bytesOf(most) ? each : most));
    this.source.free((fullest.spare.pop() as LentBlock).number, true);
    this.spareBytes -= fullest.size;
    fullest.unused = Math.min(fullest.unused, fullest.spare.length);
  }

  private trim(): void {
    this.classes.forEach((sizeClass) => {
      for (const { number } of sizeClass.spare.splice(0, sizeClass.unused)) this.source.free(number, true);
      this.spareBytes -= sizeClass.unused * sizeClass.size;
      sizeClass.unused = sizeClass.spare.length;
    });
    if (this.spareBytes > 0) return;
    clearInterval(this.trimTimer);
    this.trimTimer = undefined;
  }
}

function allocateOnHeap(size: number): Block {
  const bytes = Buffer.allocUnsafeSlow(size);
  // Node marks an addon's buffers itself. Marking one of those again makes Node 24 abort at exit.
  markAsUntransferable(bytes.buffer);
  return { bytes, number: -1 };
}

/** JavaScript memory, for drivers that work without the addon. */
export const heapPool: Pool = new Pool({ allocate: allocateOnHeap, free: ignore }, 16 << 20);
