const { setTimeout: sleep } = require('node:timers/promises');
const { isDeepStrictEqual } = require('node:util');

const { stats } = require('bufduplex');

const { Planned, play } = require('./play');
const { HUGE, makeScript } = require('./script');

/** Scripts that run at once, so that their events also arrive in batches. */
const AT_ONCE = 50;

const count = ({ calls }, ...names) => calls.filter(({ name }) => names.includes(name)).length;
const has = ({ events }, pattern) => events.some((event) => pattern.test(event));
const FAILURE = /^(error|written \d+) (EPIPE|ECONNRESET)/;

/**
 * The differences that docs/node.md lists, each with the only situation in which it may show. `step` is the first
 * after which the two differ, and `before` is what both had seen until then.
 */
const ALLOWED = {
  'Writes leave together': ({ step, node, ours }) =>
    step.side === 'subject' &&
    count(step, 'write') > 0 &&
    (step.calls.length > 1 || step.calls[0].size === 0) &&
    has(node.subject, FAILURE) &&
    ours.subject.received >= node.subject.received,
  'A reset is never an end': ({ before, node, ours }) =>
    has(ours.subject, /^error ECONNRESET/) &&
    !has(node.subject, /^error/) &&
    node.peer.state === 'closed' &&
    node.peer.written > before.subject.received &&
    ours.subject.received >= node.subject.received,
  'A dropped write fails': ({ node, ours }) =>
    has(ours.subject, new RegExp(`^written ${HUGE} ECANCELED`)) && has(node.subject, new RegExp(`^written ${HUGE} ok`)),
  'Closing is gentler': ({ node, ours }) =>
    isDeepStrictEqual(node.subject, ours.subject) &&
    node.subject.state === 'closed' &&
    node.peer.written > node.subject.received &&
    ours.peer.received >= node.peer.received &&
    !has(ours.peer, FAILURE),
};

const UNTOUCHED = { subject: { received: 0 } };

function isSound({ settled, subject, peer }) {
  return settled && !subject.corrupt && !peer.corrupt && !subject.ticksLate;
}

async function compare(seed) {
  const script = makeScript(seed);
  const [node, ours] = await Promise.all([play(script, false), play(script, true)]);
  const unsound = ours.findIndex((seen) => !isSound(seen));
  const index = unsound >= 0 ? unsound : node.findIndex((seen, each) => !isDeepStrictEqual(seen, ours[each]));
  if (index < 0) return { outcome: 'same' };
  const situation = {
    step: script.steps[index],
    before: node[index - 1] ?? UNTOUCHED,
    node: node[index],
    ours: ours[index],
  };
  const allowed = unsound < 0 ? Object.keys(ALLOWED).find((name) => ALLOWED[name](situation)) : undefined;
  return { outcome: allowed ?? 'different', seed, ...script, steps: script.steps.slice(0, index + 1), ...situation };
}

/** Plays each seed's script on a net.Socket and on our stream. */
exports.run = async (firstSeed, count) => {
  process.on('uncaughtException', (error) => {
    if (!(error instanceof Planned)) throw error;
  });
  const outcomes = {};
  const different = [];
  let next = firstSeed;
  const work = async () => {
    while (next < firstSeed + count) {
      const result = await compare(next++);
      outcomes[result.outcome] = (outcomes[result.outcome] ?? 0) + 1;
      if (result.outcome === 'different') different.push(result);
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  // A descriptor may outlast its stream's close.
  for (let tries = 0; stats().sockets > 0 && tries < 1000; tries++) await sleep(10);
  return { outcomes, different, sockets: stats().sockets, allowed: Object.keys(ALLOWED) };
};
