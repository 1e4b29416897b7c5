import { BiLock } from 'bufduplex';

import { coded } from '../conformance/support';
import { failureOf, isPending } from '../support/wait';

test('either handle shuts out both, and waiters are served in order', async () => {
  const [left, right] = BiLock.pair('');
  const guard = await left.lock();
  expect([left.tryLock(), right.tryLock()]).toEqual([null, null]);
  const turns = [right, left, right].map(async (handle, index) => {
    using turn = await handle.lock();
    turn.value += index;
  });
  expect(await isPending(Promise.race(turns))).toBe(true);
  guard.release();
  await Promise.all(turns);
  expect(right.reunite(left)).toBe('012');
});

test('a cancelled lock gives up its place', async () => {
  const [left, right] = BiLock.pair(1);
  const guard = left.tryLock();
  const controller = new AbortController();
  const waiting = right.lock({ signal: controller.signal });
  controller.abort('no longer');
  expect(await failureOf(waiting)).toBe('no longer');
  guard.release();
  expect(right.tryLock().value).toBe(1);
});

test('a released guard is dead, and cannot release its successor', () => {
  const [left, right] = BiLock.pair(1);
  const guard = left.tryLock();
  guard.release();
  right.tryLock();
  expect(() => guard.value).toThrow(coded('ERR_DEAD_GUARD'));
  expect(() => guard.release()).toThrow(coded('ERR_DEAD_GUARD'));
  guard[Symbol.dispose]();
  expect(left.tryLock()).toBeNull();
});

test('only the two handles of a pair reunite, and a refusal leaves them usable', () => {
  const [left, right] = BiLock.pair('ours');
  for (const stranger of [left, BiLock.pair('ours')[1], null, {}]) {
    expect(left.isPairOf(stranger)).toBe(false);
    expect(() => left.reunite(stranger)).toThrow(coded('ERR_NOT_A_PAIR'));
  }
  const guard = right.tryLock();
  expect(() => left.reunite(right)).toThrow(coded('ERR_BUSY'));
  guard.release();
  expect([left.isPairOf(right), right.isPairOf(left)]).toEqual([true, true]);
  expect(left.reunite(right)).toBe('ours');
});

test('reunited handles are spent', async () => {
  const [left, right] = BiLock.pair(1);
  left.reunite(right);
  await expect(left.lock()).rejects.toMatchObject({ code: 'ERR_MOVED' });
  expect(() => right.tryLock()).toThrow(coded('ERR_MOVED'));
  expect(() => right.reunite(left)).toThrow(coded('ERR_MOVED'));
});
