import { connect, listen } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { connectedPair } from '../support/peers';

const LIMIT = 50;

/** Blocks the thread past the limit, in the phase after which timers come before the next poll. */
async function blockedAfter(start) {
  await new Promise(setImmediate);
  const outcome = start();
  for (let step = 0; step < 20; step++) await null;
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 4 * LIMIT);
  return outcome;
}

describe('a blocked event loop does not fail', () => {
  test('a connect that has succeeded', async () => {
    await using listener = await listen({ port: 0 });
    const conn = await blockedAfter(() => connect({ ...listener.address, connectTimeout: LIMIT }));
    afterTest(() => conn.abort());
    expect(conn.inner.remoteAddress).toEqual(listener.address);
  });

  test('a read whose input came before its deadline', async () => {
    const [conn, peer] = await connectedPair();
    const line = await blockedAfter(() => {
      conn.setReadDeadline(new Date(Date.now() + 2 * LIMIT));
      return Promise.all([conn.readLine(), peer.write('in time\n'), peer.flush()]);
    });
    expect(line[0]).toBe('in time');
  });
});
