import { Pool, type Block } from '../bytes/pool';
import { addon } from './descriptor';

function allocate(size: number): Block {
  const memory = addon().borrow(size);
  if (memory === undefined) throw new RangeError(`There is no memory for a ring of ${size} bytes`);
  return memory;
}

/** The addon's blocks, which serve relays too. native/block_table.h says how they are shared. */
export const nativePool: Pool = new Pool(
  { allocate, free: (number, reusable) => (reusable ? addon().giveBack(number) : addon().abandon(number)) },
  8 << 20,
);
