import { secure, TlsContext } from 'bufduplex';

import { connectedPair } from '../support/peers';
import { identity, trust } from '../tls/support';
import { CALLS, expectedOutcomes } from './calls';
import { membersOf } from './declarations';
import { DONE, outcomeOf } from './outcome';
import { enter, HOLDERS, statesOf } from './states';

const context = new TlsContext({ ...identity, ...trust });

async function overTls() {
  const [conn, peer] = await connectedPair();
  return Promise.all([secure(conn, { context }), secure(peer, { context, isServer: true })]);
}

describe.each([...Object.keys(HOLDERS).map((holder) => [holder, 'TCP', connectedPair]), ['duplexer', 'TLS', overTls]])(
  'every call on the %s, over %s',
  (holder, kind, open) => {
    test.each(statesOf(holder))('when %s', async (state) => {
      const expected = expectedOutcomes(state, holder);
      if (kind === 'TLS') expected.inner = 'TlsSocket';
      const outcomes = {};
      for (const name of Object.keys(expected)) {
        const { on, call, sync } = CALLS[name];
        const handles = await enter(state, holder, open);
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
  },
);

test('the table has every public member of a duplexer', () => {
  const members = ['Handle', 'Reading', 'Writing', 'BufDuplexer'].flatMap(membersOf);
  expect(members).toContain('readExact');
  expect(members.filter((name) => !(name in CALLS))).toEqual([]);
});
