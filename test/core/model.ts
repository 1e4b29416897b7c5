import fc from 'fast-check';

/** Few distinct bytes, so that delimiters and their false starts are common. */
export const bytes = (maxLength, minLength = 0) =>
  fc.array(fc.constantFrom(...Buffer.from('aab\r\n')), { minLength, maxLength, size: 'max' }).map(Buffer.from);

export const capacity = fc.constantFrom(1, 2, 7, 16, 65_536);

export const nextTurn = () => new Promise(setImmediate);

/** Records how a promise stands: `state` is 'pending', 'resolved' or 'rejected'. */
export function watch(promise) {
  const outcome = { state: 'pending', value: undefined };
  outcome.settled = promise.then(
    (value) => Object.assign(outcome, { state: 'resolved', value }),
    (value) => Object.assign(outcome, { state: 'rejected', value }),
  );
  return outcome;
}
