import { Pool } from '../../lib/bytes/pool';

const KIB = 1024;
const BUDGET = 256 * KIB;

function countingPool() {
  const live = new Set();
  let made = 0;
  const allocate = (size) => {
    live.add(++made);
    return { bytes: Buffer.alloc(size), number: made };
  };
  const pool = new Pool({ allocate, free: (number) => expect(live.delete(number)).toBe(true) }, BUDGET);
  const cycle = (count, size) => {
    const before = made;
    Array.from({ length: count }, () => pool.borrow(size)).forEach((block) => pool.giveBack(block));
    return made - before;
  };
  return { pool, live, cycle };
}

test('what a burst of large blocks left behind does not keep small ones from being reused', () => {
  const { pool, cycle } = countingPool();
  cycle(10, 64 * KIB);
  expect(pool.spareBytes).toBe(BUDGET);
  expect([cycle(50, KIB), cycle(50, KIB)]).toEqual([50, 0]);
  expect(pool.spareBytes).toBeLessThanOrEqual(BUDGET);
});

test('a block that is larger than the budget is freed, and the spare ones stay', () => {
  const { pool, live, cycle } = countingPool();
  cycle(50, KIB);
  cycle(1, 2 * BUDGET);
  expect([live.size, pool.spareBytes, pool.lentBytes]).toEqual([50, 50 * KIB, 0]);
});
