import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { EVENTS, Lifecycle } from '../../lib/core/lifecycle';

const STARTS = {
  duplex: Lifecycle.start('open', 'open'),
  reader: Lifecycle.start('open', 'foreign'),
  writer: Lifecycle.start('foreign', 'open'),
};

const nameOf = ({ input, output, phase, owner, failure }) => [input, output, phase, owner, failure].join(', ');
const play = (start, events) => events.reduce((state, event) => state.after(event), start);

/** Every transition out of every state that can be reached. */
function transitionsFrom(start) {
  const states = new Set([start]);
  const transitions = [];
  for (const from of states) {
    for (const event of EVENTS) {
      transitions.push({ from, event, to: from.after(event) });
      states.add(from.after(event));
    }
  }
  return transitions;
}

const ORDER = {
  input: { open: 0, ending: 1, ended: 2, failed: 2, discarded: 3, closed: 4, foreign: 5 },
  output: { open: 0, foreign: 0, sealed: 1, ended: 2 },
  phase: { open: 0, finishing: 1, closing: 2, salvaging: 3, released: 4 },
  owner: { program: 0, relay: 1, 'failed relay': 2, nobody: 3 },
};

const RULES = {
  'no part goes back': ({ from, to }) =>
    Object.entries(ORDER).every(([part, rank]) => to[part] === from[part] || rank[to[part]] > rank[from[part]]),
  'an event that comes twice changes nothing more': ({ event, to }) => to.after(event) === to,
  'a failure is never forgotten': ({ from, to }) => from.failure === 'none' || to.failure !== 'none',
  'a clean release does not turn into a failure': ({ from, to }) =>
    from.phase !== 'released' || from.failure !== 'none' || to.failure === 'none',
  'nothing is written after a failure': ({ to }) => to.failure === 'none' || (to.halted && !to.acceptsWrites),
  'a released connection has no timeout, and reads nothing ahead': ({ to }) =>
    to.phase !== 'released' || (to.timeout === 'none' && to.readAhead === 'none'),
  'an abort releases at once': ({ event, to }) => event !== 'abort' || to.phase === 'released',
  'once its owner has let go, it is released or on the close timeout': ({ to }) =>
    to.owner !== 'nobody' || to.phase === 'released' || to.timeout === 'close',
  'it does not stay open when both directions are over': ({ to }) =>
    !(to.isDuplex && to.phase === 'open' && to.output === 'ended' && to.input !== 'open'),
  'input that is dropped is not read ahead': ({ to }) => !to.dropsInput || to.readAhead === 'none',
  'a relay leaves its input to the drivers': ({ to }) =>
    to.owner !== 'relay' || to.phase === 'salvaging' || to.readAhead === 'none',
  'a close and its outcome release it from anywhere': ({ to }) => play(to, ['close', 'closed']).phase === 'released',
};

describe.each(Object.entries(STARTS))('in every state of a %s, after every event', (_name, start) => {
  const transitions = transitionsFrom(start);

  test.each(Object.entries(RULES))('%s', (_rule, holds) => {
    const broken = transitions.filter((transition) => !holds(transition));
    expect(broken.map(({ from, event, to }) => `${nameOf(from)} + ${event} = ${nameOf(to)}`)).toEqual([]);
  });
});

test('every event changes some state, and a duplex connection is never without a timeout', () => {
  const transitions = transitionsFrom(STARTS.duplex);
  expect(new Set(transitions.filter(({ from, to }) => from !== to).map(({ event }) => event))).toEqual(new Set(EVENTS));
  expect(transitions.filter(({ to }) => to.phase !== 'released' && to.timeout === 'none')).toEqual([]);
});

test.each([
  ['reader', ['inputEnded', 'endOutput', 'outputEnded']],
  ['reader', ['inputFailed']],
  ['reader', ['endInput', 'endOutput', 'outputEnded']],
  ['writer', ['endOutput', 'outputEnded', 'endInput']],
  ['writer', ['outputFailed']],
])('a one-way %s is not released by %j', (name, events) => {
  expect(play(STARTS[name], events)).toMatchObject({ phase: expect.not.stringMatching('released'), timeout: 'none' });
});

describe('the table in docs/architecture.md', () => {
  const READS = {
    open: 'work',
    ended: 'the rest, then the end',
    failed: 'the rest, then the error',
    discarded: 'the end',
    closed: 'fail',
  };
  const page = readFileSync(join(__dirname, '../../docs/architecture.md'), 'utf8');
  const [table] = /^\| State .*?\n\n/ms.exec(page);
  const rows = table
    .trim()
    .split('\n')
    .slice(2)
    .map((row) => row.split(/\s*\|\s*/).slice(1, -1));

  test.each(rows)('%s', (_name, events, ...columns) => {
    const { phase, input, acceptsWrites, timeout } = play(STARTS.duplex, events.match(/\w+/g) ?? []);
    expect([phase, READS[input], acceptsWrites ? 'work' : 'fail', timeout]).toEqual(columns);
  });

  test.each([
    ['phase', 2],
    ['timeout', 5],
  ])('has a row for every %s', (part, column) => {
    const reachable = transitionsFrom(STARTS.duplex).map(({ to }) => to[part]);
    expect(new Set(rows.map((row) => row[column]))).toEqual(new Set(reachable));
  });
});
