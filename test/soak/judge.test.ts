import { judge } from './judge';
import { Witness } from './plan';

const end = { fate: 'finish', payload: Buffer.from('abc') };
const plan = { family: 'tcp', calm: false, ends: [end, end] };
const whole = { received: 3, corrupt: false, sawEnd: true, ended: true };
const relayed = { aToB: 3, bToA: 3, released: true };

describe("the soak's judge", () => {
  test('passes whole transfers, and a cut one with an error', () => {
    expect([...judge({ ...plan, calm: true }, [whole, whole])]).toEqual([]);
    expect([...judge({ ...plan, calm: true }, [whole, whole], relayed)]).toEqual([]);
    expect([...judge(plan, [whole, { ...whole, received: 1, error: 'ECONNRESET' }])]).toEqual([]);
  });

  test.each([
    ['not sent', { corrupt: true }, {}],
    ['ended early', { received: 2 }, {}],
    ['cut short', {}, { received: 2 }],
    ['never sent', {}, { ended: false }],
    ['we met ERR_BUSY', { error: 'ERR_BUSY' }, {}],
    ['lost bytes', {}, { received: 2 }, relayed],
    ['miscounted', {}, { received: 2 }, { ...relayed, aToB: 2 }],
    ['took a reset', { ended: false }, {}, relayed],
    ['still open', {}, {}, { ...relayed, released: false }],
  ])('finds "%s"', (fault, first, second, relay = undefined) => {
    const reports = [first, second].map((change) => ({ ...whole, ...change }));
    expect([...judge(plan, reports, relay)]).toEqual([expect.stringContaining(fault)]);
  });

  test('takes no error for an excuse when nobody misbehaved', () => {
    const faults = [...judge({ ...plan, calm: true }, [{ ...whole, error: 'ECONNRESET' }, whole])];
    expect(faults).toEqual([expect.stringContaining('nobody misbehaved')]);
  });

  test.each(['abd', 'bc', 'abcd'])('is told that %s is not abc', (text) => {
    const witness = new Witness(end.payload);
    witness.take(Buffer.from(text));
    expect(witness.report.corrupt).toBe(true);
  });
});
