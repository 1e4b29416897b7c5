// A script is a list of steps. In each, one side makes one or more calls without yielding.

/** More than the kernel holds, so that the write has to wait for a reader. */
const HUGE = 12 << 20;

function randomFrom(seed) {
  let state = Math.imul(seed, 0x9e3779b1) | 1;
  return (choices) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return choices[(state >>> 0) % choices.length];
  };
}

const times = (count, choice) => Array(count).fill(choice);
const EITHER = [...times(12, 'write'), ...times(3, 'pause'), ...times(3, 'resume'), 'end', 'end', 'destroy', 'reset'];
const CALLS = { subject: [...EITHER, 'throw', 'throw', 'destroySoon', 'fail'], peer: EITHER };
const SIZES = [...times(6, 1), ...times(6, 20), ...times(6, 900), 0, 0, 20_000, 20_000];

function makeScript(seed) {
  const pick = randomFrom(seed);
  let hugeLeft = pick([...times(19, 0), 1]);
  const makeCall = (side) => {
    const name = pick(CALLS[side]);
    if (name === 'throw') return { name, event: pick(['data', 'data', 'end', 'finish']) };
    if (name !== 'write') return { name };
    const size = hugeLeft-- > 0 ? HUGE : pick(SIZES);
    return { name, size, as: pick(['buffer', 'utf8', 'latin1']), callback: pick([true, false]) };
  };
  const steps = Array.from({ length: pick([2, 4, 6, 8, 10]) }, () => {
    const side = pick(['subject', 'peer']);
    return { side, calls: Array.from({ length: pick([1, 1, 1, 2, 2, 3]) }, () => makeCall(side)) };
  });
  // Whatever state that leaves, the subject reads on, the peer leaves, and the subject ends.
  const ending = [
    ['subject', 'resume'],
    ['peer', 'resume'],
    ['peer', pick(['end', 'destroy'])],
    ['subject', 'end'],
  ];
  return {
    role: pick(['attach', 'overrideListen', 'createConnection']),
    allowHalfOpen: pick([true, false]),
    steps: [...steps, ...ending.map(([side, name]) => ({ side, calls: [{ name }] }))],
  };
}

module.exports = { HUGE, makeScript };
