import { ShortLivedSet } from '../../lib/short-lived-set';

test('it agrees with a Set through many replacements of its table', () => {
  const [ours, model] = [new ShortLivedSet(), new Set()];
  for (let step = 0; step < 5000; step++) {
    const [added, removed] = [(step * 7) % 101, (step * 13) % 103];
    ours.add(added);
    model.add(added);
    expect([ours.delete(removed), ours.has(added), ours.size]).toEqual([
      model.delete(removed),
      model.has(added),
      model.size,
    ]);
  }
  expect([...ours]).toEqual([...model]);
});

test('a loop that deletes each member meets them all', () => {
  const members = Array.from({ length: 500 }, (_none, index) => index);
  const set = new ShortLivedSet();
  for (const member of members) set.add(member);
  const met = [];
  for (const member of set) if (set.delete(member)) met.push(member);
  expect([met, set.size]).toEqual([members, 0]);
});
