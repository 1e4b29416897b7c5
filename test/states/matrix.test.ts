import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { ROOT } from '../support/peers';
import { CALLS, expectedOutcomes } from './calls';
import { DONE, outcomeOf } from './outcome';
import { enter, STATES } from './states';

const LACKS = { duplexer: [], halves: ['relayed'], loans: ['relayed', 'input lent', 'output lent'] };

describe.each(Object.keys(LACKS))('every call on the %s', (holder) => {
  test.each(Object.keys(STATES).filter((state) => !LACKS[holder].includes(state)))('when %s', async (state) => {
    const expected = expectedOutcomes(state, holder);
    const outcomes = {};
    for (const name of Object.keys(expected)) {
      const { on, call, sync } = CALLS[name];
      const handles = await enter(state, holder);
      const { outcome, settled } = await outcomeOf(() => call(handles[on]), { sync, expected: expected[name] });
      outcomes[name] = outcome;
      // Nothing that waits outlasts the connection.
      handles.conn.abort();
      handles.peer.abort();
      const last = settled && (await outcomeOf(() => settled)).outcome;
      if (settled && !['ERR_CLOSED', null, DONE].includes(last)) outcomes[name] = `after an abort: ${last}`;
    }
    expect(outcomes).toEqual(expected);
  });
});

test('the table has every public member of a duplexer', () => {
  const members = ['handle', 'reading', 'writing', 'duplexer'].flatMap((file) => {
    const declarations = readFileSync(join(ROOT, `dist/ownership/${file}.d.ts`), 'utf8');
    const body = /^export declare (?:abstract )?class .*?^}/ms.exec(declarations)[0];
    return [...body.matchAll(/^ {4}(?:get |readonly )?([\w.[\]]+)[(:<]/gm)].map(([, name]) => name);
  });
  expect(members).toContain('readExact');
  expect(members.filter((name) => name !== 'constructor' && !(name in CALLS))).toEqual([]);
});
