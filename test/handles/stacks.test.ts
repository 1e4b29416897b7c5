import { BufDuplexer, BufReader, BufWriter, framed, Lease, lineCodec, toWebStreams } from 'bufduplex';

import { overMessages, overWebStreams } from '../conformance/pairs';
import { trackSocket } from '../support/descriptors';
import { drain, withNodePeer } from '../support/peers';
import { failureOf, until } from '../support/wait';

// The peer never ends by itself, so only a close that is passed all the way down can release the descriptor.

/** Each makes a connection of a connection. */
const MIDDLES = {
  duplexer: (conn) => new BufDuplexer(conn),
  messages: (conn) => new BufDuplexer(overMessages(conn)),
  'web streams': (conn) => new BufDuplexer(overWebStreams(conn)),
};

const STACKS = [
  [],
  ...Object.keys(MIDDLES).map((name) => [name]),
  ['duplexer', 'web streams', 'messages'],
  ['messages', 'web streams', 'duplexer'],
];

const lines = (conn) => framed(conn, lineCodec());

/** Each makes something with `close` and `abort` of a connection. */
const TOPS = {
  'a connection': (conn) => conn,
  'a connection that was split': (conn) => (conn.split(), conn),
  'a reading half': (conn) => conn.split()[0],
  'a writing half': (conn) => conn.split()[1],
  'a reading loan': (conn) => conn.split()[0].lend(),
  'a writing loan': (conn) => conn.split()[1].lend(),
  BufReader: (conn) => new BufReader(conn.split()[0]),
  BufWriter: (conn) => new BufWriter(conn.split()[1]),
  'BufWriter over BufWriter': (conn) => new BufWriter(new BufWriter(conn)),
  framed: lines,
  'a framed receiver': (conn) => lines(conn).split()[0],
  'a framed sender': (conn) => lines(conn).split()[1],
  'a lease of a framed sender': (conn) => new Lease(lines(conn).split()[1]),
  'a lease that is out': (conn) => {
    const lease = new Lease(conn);
    lease.tryAcquire().take();
    return lease;
  },
  'a lease of a lease': (conn) => new Lease(new Lease(conn)),
  'web streams': (conn) => {
    const { readable, writable } = toWebStreams(conn);
    return { close: () => Promise.all([writable.close(), readable.cancel()]), abort: (why) => writable.abort(why) };
  },
};

const reason = new Error('reason');

/** For each ending: what it does to the top, and the error that the peer must see. */
const ENDINGS = {
  close: [(top) => top.close(), undefined],
  abort: [(top) => top.abort(reason), 'ECONNRESET'],
  poisoning: [(top) => failureOf(new Lease(top).use(() => Promise.reject(reason))), 'ECONNRESET'],
};

/** Builds a stack that has carried a line, and then has `end` end it from the top. */
async function check(stack, end, peerError) {
  const [socket, peer] = await withNodePeer();
  const isHeld = trackSocket(socket);
  const received = drain(peer);
  const conn = stack.reduce((below, name) => MIDDLES[name](below), socket);
  // node:net takes a reset that follows unread bytes for an end, so only a close has bytes to deliver.
  if (peerError === undefined) await conn.write('goodbye\n');
  await end(conn);
  if (peerError === undefined || !stack.includes('web streams')) expect(isHeld()).toBe(false);
  await until(() => !isHeld());
  const { bytes, error } = await received;
  expect(error?.code).toBe(peerError);
  expect(String(bytes).endsWith('goodbye\n')).toBe(peerError === undefined);
}

describe.each(STACKS.map((stack) => [['TCP', ...stack].join(' < '), stack]))('over %s', (_name, stack) => {
  // All tops at once, since each close gives the quiet peer a moment.
  test.each(Object.entries(ENDINGS))('%s reaches the descriptor from every top', async (_ending, [end, peerError]) => {
    const failures = Object.entries(TOPS).map(([name, topOf]) =>
      check(stack, async (conn) => end(await topOf(conn)), peerError).then(
        () => [],
        (error) => `From ${name}: ${error.message}`,
      ),
    );
    expect((await Promise.all(failures)).flat()).toEqual([]);
  });

  test.each([0, 1])('an unfinished loan of half %d reaches the descriptor', (half) =>
    check(stack, async (conn) => (await conn.split()[half].lend())[Symbol.dispose](), 'ECONNRESET'),
  );

  test('a value that is not restored reaches the descriptor', () =>
    check(
      stack,
      (conn) => {
        const guard = new Lease(lines(conn).split()[1]).tryAcquire();
        guard.take();
        expect(() => guard.release()).toThrow('still taken');
      },
      'ECONNRESET',
    ));

  test('shutdown and await using of a framed sender reach the descriptor, and end the loop of its receiver', () =>
    Promise.all(
      ['shutdown', Symbol.asyncDispose].map((close) =>
        check(stack, async (conn) => {
          const [receiver, sender] = lines(conn).split();
          const next = receiver[Symbol.asyncIterator]().next();
          await sender[close]();
          expect(await next).toMatchObject({ done: true });
        }),
      ),
    ));
});
