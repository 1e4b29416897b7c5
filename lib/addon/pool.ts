import { markAsPooled, type Block, type Pool } from '../bytes/pool';
import { addon } from './descriptor';

const known = Symbol('known');

/** The addon's blocks, which serve relays too. native/block_table.h says how they are shared. */
export const nativePool: Pool = {
  borrow(size: number): Block {
    for (;;) {
      const block: (Block & { [known]?: true }) | undefined = addon().borrow(size);
      if (block === undefined) throw new RangeError(`There is no memory for a ring of ${size} bytes`);
      if (block[known] === undefined) markAsPooled(Object.assign(block, { [known]: true }));
      if (block.bytes.length > 0) return block;
      // A stale view was used to detach it.
      addon().abandon(block.number);
    }
  },
  giveBack: (block) => addon().giveBack(block.number),
  abandon: (block) => addon().abandon(block.number),
};
