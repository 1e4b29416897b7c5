import { until } from '../support/wait';
import { endingRules } from './ending';
import { inputRules } from './input';
import { outputRules } from './output';
import { opened } from './pairs';
import { CAPACITIES, FLOOD } from './support';
import { dismantlingRules, waitingRules } from './waiting';

/**
 * The contract of reading, writing and ending, for one kind of connection, at each capacity.
 *
 * `connect(options)` gives `conn`, made with the options; its `peer`, made without; and `isReleased()`, which asks
 * whatever lies at the bottom of `conn`. Both are aborted after the test. A trait is false if the kind cannot:
 *
 * - `resets`: show the peer an abort as `ECONNRESET`, behind the bytes sent before it;
 * - `releasesAtOnce`: have released the bottom by the time that `abort` returns;
 * - `dismantles`: give its transport back.
 *
 * `flood` is more bytes than can be in flight to a peer that does not read. The default suits pairs built on `sockets`.
 */
export function describeConformance(name, connect, traits = {}) {
  const { resets = true, releasesAtOnce = true, dismantles = true, flood = FLOOD } = traits;
  describe.each(CAPACITIES)(`${name}, at a capacity of %d`, (capacity) => {
    async function open(options = {}) {
      const pair = await opened(connect, { readerCapacity: capacity, writerCapacity: capacity, ...options });
      if (options.idleTimeout === undefined) expect(pair.isReleased()).toBe(false);
      const expectReleased = async () =>
        releasesAtOnce ? expect(pair.isReleased()).toBe(true) : until(pair.isReleased);
      return { ...pair, expectReleased };
    }

    async function readerOf(data) {
      const { conn, peer } = await open();
      void peer.write(data);
      peer.end().catch(() => {});
      return conn;
    }

    async function openWriter(options) {
      const { conn, peer } = await open(options);
      const received = peer.readToEnd();
      received.catch(() => {});
      return { writer: conn, finish: () => conn.end().then(() => received) };
    }

    describe('reading', () => inputRules(readerOf, capacity));
    describe('writing', () => outputRules(openWriter, capacity));
    describe('waiting', () => waitingRules(open, capacity, { flood }));
    describe('ending', () => endingRules(open, capacity, { resets, flood }));
    if (dismantles) describe('dismantling', () => dismantlingRules(open, capacity));
  });
}
