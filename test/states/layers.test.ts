// What is layered on a connection takes its results from the calls in matrix.test.ts, and has suites of its own.
// This sweep asks only that no call hangs or fails unclearly, whatever the state of the connection below.
import { inspect } from 'node:util';

import {
  BiLock,
  BufReader,
  BufWriter,
  copy,
  framed,
  Lease,
  lineCodec,
  relay,
  socketPair,
  toWebStreams,
  UnownedReadBuffer,
  UnownedWriteBuffer,
} from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { isPending } from '../support/wait';
import { invoke, membersOf } from './declarations';
import { detached, outcomeOf } from './outcome';
import { enter, STATES, statesOf } from './states';

const lines = (conn) => framed(conn, lineCodec());
const withTwin = ([subject, twin]) => [subject, { isPairOf: [twin], reunite: [twin] }];

/** By class: an instance over the given handles, and the arguments of the calls that need some. */
const SUBJECTS = {
  OwnedReadHalf: ['halves', ({ reader, writer }) => withTwin([reader, writer])],
  OwnedWriteHalf: ['halves', ({ reader, writer }) => withTwin([writer, reader])],
  LeasedReader: ['loans', ({ reader }) => [reader]],
  LeasedWriter: ['loans', ({ writer }) => [writer]],
  BufReader: ['duplexer', ({ conn }) => [new BufReader(conn)]],
  BufWriter: ['duplexer', ({ conn }) => [new BufWriter(conn, { buffer: Buffer.alloc(8), filled: 1 })]],
  Layer: ['duplexer', ({ conn }) => [lines(conn)]],
  Framed: ['duplexer', ({ conn }) => [lines(conn), { send: ['x'] }]],
  FramedReceiver: ['duplexer', ({ conn }) => withTwin(lines(conn).split())],
  FramedSender: ['duplexer', ({ conn }) => [lines(conn).split()[1], { send: ['x'] }]],
  Lease: ['duplexer', ({ conn }) => [new Lease(conn), { use: [(held) => held.read()] }]],
  LeaseGuard: ['duplexer', ({ conn }) => [new Lease(conn).tryAcquire(), { restore: [conn] }]],
  Guard: ['duplexer', ({ conn }) => [BiLock.pair(conn)[0].tryLock()]],
  BiLock: ['duplexer', ({ conn }) => withTwin(BiLock.pair(conn))],
  UnownedReadBuffer: [
    'duplexer',
    ({ conn }) => {
      const second = { readInto: Buffer.alloc(1), readExact: 1, peek: 1, readUntil: 'b', skipUntil: 'b' };
      const reads = membersOf('UnownedReadBuffer').map((name) => [name, [conn, second[name]]]);
      return [new UnownedReadBuffer(), { ...Object.fromEntries(reads), consume: [0], unread: ['x'] }];
    },
  ],
  UnownedWriteBuffer: [
    'duplexer',
    ({ conn }) => [
      new UnownedWriteBuffer({ writerCapacity: 1 }),
      { write: [conn, 'xy'], flush: [conn], flushBuffer: [conn] },
    ],
  ],
};

/** A connection whose peer has ended, so that a relay waits only for the one under test. */
function other() {
  const pair = socketPair();
  pair[1].end();
  afterTest(() => pair.forEach((conn) => conn.abort()));
  return pair[0];
}

const FUNCTIONS = {
  'relay from': ({ conn }) => relay(conn, other()),
  'relay to': ({ conn }) => relay(other(), conn),
  'copy to itself': ({ conn }) => copy(conn, conn),
  'web read': ({ conn }) => toWebStreams(conn).readable.getReader().read(),
  'web write': ({ conn }) => toWebStreams(conn).writable.getWriter().write(Buffer.from('x')),
};

const JUNK = [null, -1, NaN, 1.5, 2 ** 53, 'x', Symbol('bad'), {}, [], { signal: 1 }];

/** Makes the call, aborts the connection, and returns a complaint if the call then hangs or has failed unclearly. */
async function complaintsAbout(title, handles, call) {
  const result = (async () => {
    const value = await call();
    return typeof value?.next === 'function' ? value.next() : value;
  })();
  await isPending(result);
  handles.conn.abort();
  handles.peer.abort();
  const { outcome } = await outcomeOf(() => result);
  return /^(unclear|hangs)/.test(String(outcome)) ? [`${title}: ${outcome}`] : [];
}

test.each(Object.keys(STATES))('every call on a layer settles clearly when %s', async (state) => {
  const complaints = [];
  for (const [className, [holder, make]] of Object.entries(SUBJECTS)) {
    for (const name of statesOf(holder).includes(state) ? membersOf(className) : []) {
      const handles = await enter(state, holder);
      const call = () => {
        const [subject, args] = make(handles);
        return invoke(subject, name, args?.[name] ?? []);
      };
      complaints.push(...(await complaintsAbout(`${className}.${name}`, handles, call)));
    }
  }
  for (const [title, call] of Object.entries(FUNCTIONS)) {
    const handles = await enter(state);
    complaints.push(...(await complaintsAbout(title, handles, () => call(handles))));
  }
  expect(complaints).toEqual([]);
});

test.each(Object.keys(SUBJECTS))('a bad argument to %s gets a result or a clear error', async (className) => {
  const [holder, make] = SUBJECTS[className];
  const complaints = [];
  expect(membersOf(className)).not.toEqual([]);
  for (const name of membersOf(className)) {
    for (const bad of [...JUNK, detached()]) {
      for (let index = 0, count = 1; index < count; index++) {
        const handles = await enter('open', holder);
        const [subject, args] = make(handles);
        const good = args?.[name] ?? [];
        count = good.length + 1;
        const call = () => invoke(subject, name, good.toSpliced(index, 1, bad));
        complaints.push(...(await complaintsAbout(`${name}, ${inspect(bad)} at ${index}`, handles, call)));
      }
    }
  }
  expect(complaints).toEqual([]);
});
