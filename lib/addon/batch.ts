import type { Ring } from '../bytes/ring';

const FIELDS = 4;
const MAX_BATCH = 256;

/** The number by which the addon knows a ring's block. It refuses the one for a ring that has none. */
export function blockOf(ring: Ring): number {
  return ring.borrowed?.number ?? -1;
}

/**
 * Transfers on many sockets, made in one call into the addon. A system call leaves the processor's caches and
 * predictors cold, so JavaScript that runs between two of them is several times slower than after them all.
 * No code of the program's runs between `add` and the results, so each block is still its ring's.
 */
export class Batch<Owner extends { readonly fd: number }> {
  /** The descriptor, block, offset and length of each. The addon puts the result in place of the offset. */
  private readonly slots = new Int32Array(FIELDS * MAX_BATCH);
  private readonly owners: (Owner | undefined)[] = [];
  private readonly rings: (Ring | undefined)[] = [];
  private count = 0;

  constructor(
    private readonly transfer: (slots: Int32Array, count: number) => void,
    private readonly deliver: (owner: Owner, ring: Ring, result: number, length: number) => void,
  ) {}

  add(owner: Owner, ring: Ring, offset: number, length: number): void {
    const { slots, count } = this;
    this.owners[count] = owner;
    this.rings[count] = ring;
    slots[FIELDS * count] = owner.fd;
    slots[FIELDS * count + 1] = blockOf(ring);
    slots[FIELDS * count + 2] = offset;
    slots[FIELDS * count + 3] = length;
    if (++this.count === MAX_BATCH) this.run();
  }

  run(): void {
    const { owners, rings, slots, count } = this;
    if (count === 0) return;
    this.count = 0;
    this.transfer(slots, count);
    for (let index = 0; index < count; index++) {
      const owner = owners[index] as Owner;
      const ring = rings[index] as Ring;
      owners[index] = rings[index] = undefined;
      this.deliver(owner, ring, slots[FIELDS * index + 2] as number, slots[FIELDS * index + 3] as number);
    }
  }
}
