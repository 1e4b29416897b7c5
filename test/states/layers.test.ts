// What is layered on a connection takes its results from the calls in matrix.test.ts, and has suites of its own.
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
import { membersOf } from './declarations';
import { sweep } from './sweep';

const lines = (conn) => framed(conn, lineCodec());
const withTwin = ([subject, twin]) => [subject, { isPairOf: [twin], reunite: [twin] }];

const SUBJECTS = {
  Socket: [
    'duplexer',
    ({ conn }) => [conn.intoParts().inner, { readInto: [Buffer.alloc(1)], writeSome: [[Buffer.alloc(1)]] }],
  ],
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

sweep(SUBJECTS, FUNCTIONS);
