import type { Batch } from '../drivers/driver';

const FIELDS = 3;
const MAX_BATCH = 256;

/**
 * Transfers on many sockets, made in one call into the addon. A system call leaves the processor's caches and
 * predictors cold, so JavaScript that runs between two of them is several times slower than after them all.
 * No code of the program's runs between `add` and the results, so the memory is still the ring's.
 */
export class Transfers<Owner extends { readonly fd: number }> implements Batch {
  private views: Uint8Array[] = [];
  /** The descriptor, offset and length of each. The addon puts the result in place of the offset. */
  private readonly slots = new Int32Array(FIELDS * MAX_BATCH);
  private readonly owners: (Owner | undefined)[] = [];
  private owner: Owner | undefined;

  constructor(
    private readonly transfer: (slots: Int32Array, views: Uint8Array[]) => void,
    private readonly deliver: (owner: Owner, result: number, length: number) => void,
  ) {}

  /** The batch, for `owner` to add at most one transfer to. */
  for(owner: Owner): Batch {
    if (this.views.length === MAX_BATCH) this.run();
    this.owner = owner;
    return this;
  }

  add(memory: Uint8Array, offset: number, length: number): void {
    const { slots, owner } = this;
    const index = this.views.push(memory) - 1;
    this.owners[index] = owner;
    slots[FIELDS * index] = (owner as Owner).fd;
    slots[FIELDS * index + 1] = offset;
    slots[FIELDS * index + 2] = length;
  }

  run(): void {
    const { views, owners, slots } = this;
    this.owner = undefined;
    if (views.length === 0) return;
    this.views = [];
    this.transfer(slots, views);
    for (let index = 0; index < views.length; index++) {
      const owner = owners[index] as Owner;
      owners[index] = undefined;
      this.deliver(owner, slots[FIELDS * index + 1] as number, slots[FIELDS * index + 2] as number);
    }
  }
}
