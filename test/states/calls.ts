import { DONE, WAITS } from './outcome';

const LATER = new Date(Date.now() + 3_600_000);

/** Each call with good arguments: the side that it belongs to, and whether it returns at once or a promise. */
export const CALLS = {
  read: { on: 'reader', call: (reader) => reader.read() },
  readInto: { on: 'reader', call: (reader) => reader.readInto(Buffer.alloc(4)) },
  readExact: { on: 'reader', call: (reader) => reader.readExact(2) },
  peek: { on: 'reader', call: (reader) => reader.peek(2) },
  readUntil: { on: 'reader', call: (reader) => reader.readUntil('b') },
  skipUntil: { on: 'reader', call: (reader) => reader.skipUntil('c') },
  readLine: { on: 'reader', call: (reader) => reader.readLine() },
  readToEnd: { on: 'reader', call: (reader) => reader.readToEnd() },
  fillBuf: { on: 'reader', call: (reader) => reader.fillBuf() },
  lines: { on: 'reader', call: (reader) => firstOf(reader.lines()) },
  '[Symbol.asyncIterator]': { on: 'reader', call: (reader) => firstOf(reader[Symbol.asyncIterator]()) },
  lend: { on: 'reader', call: (reader) => reader.lend({ length: 1 }), owners: true },
  consume: { on: 'reader', sync: true, call: (reader) => reader.consume(1) },
  unread: { on: 'reader', sync: true, call: (reader) => reader.unread('x') },
  readerBuffer: { on: 'reader', sync: true, call: (reader) => reader.readerBuffer() },
  readerCapacity: { on: 'reader', sync: true, call: (reader) => reader.readerCapacity },
  setReadDeadline: { on: 'reader', sync: true, call: (reader) => reader.setReadDeadline(LATER) },

  write: { on: 'writer', call: (writer) => writer.write('x') },
  writeSome: { on: 'writer', call: (writer) => writer.writeSome([Buffer.from('x')]) },
  sendFile: { on: 'writer', call: (writer) => writer.sendFile(__filename, { length: 1 }) },
  reserve: { on: 'writer', call: (writer) => writer.reserve(1).then((view) => view.length) },
  flush: { on: 'writer', call: (writer) => writer.flush() },
  end: { on: 'writer', call: (writer) => writer.end() },
  lendWriter: { on: 'writer', call: (writer) => (writer.lendWriter ?? writer.lend).call(writer), owners: true },
  tryWrite: { on: 'writer', sync: true, call: (writer) => writer.tryWrite('x') },
  commit: { on: 'writer', sync: true, call: (writer) => writer.commit(1) },
  writerBuffer: { on: 'writer', sync: true, call: (writer) => writer.writerBuffer() },
  writerCapacity: { on: 'writer', sync: true, call: (writer) => writer.writerCapacity },
  queuedBytes: { on: 'writer', sync: true, call: (writer) => writer.queuedBytes > 0 },
  setWriteDeadline: { on: 'writer', sync: true, call: (writer) => writer.setWriteDeadline(LATER) },

  'shutdown read': { on: 'reader', call: (reader) => reader.shutdown('read') },
  shutdown: { on: 'conn', call: (conn) => conn.shutdown() },
  close: { on: 'conn', call: (conn) => conn.close() },
  '[Symbol.asyncDispose]': { on: 'conn', call: (conn) => conn[Symbol.asyncDispose]() },
  closed: { on: 'conn', call: (conn) => conn.closed.then((error) => error?.code) },
  abort: { on: 'conn', sync: true, call: (conn) => conn.abort() },
  inner: { on: 'conn', sync: true, call: (conn) => conn.inner },

  split: { on: 'conn', sync: true, call: (conn) => conn.split(), whole: true },
  intoInner: { on: 'conn', call: (conn) => conn.intoInner().then(unreadOf), whole: true },
  intoParts: { on: 'conn', sync: true, call: (conn) => unreadOf(conn.intoParts()), whole: true },
};

function firstOf(iterator) {
  return iterator.next().then(({ value }) => value ?? null);
}

function unreadOf({ inner, unread }) {
  inner.abort();
  return unread;
}

const all = (names, outcome) => Object.fromEntries(names.map((name) => [name, outcome]));
const LOOPS = ['lines', '[Symbol.asyncIterator]'];
const READS = ['read', 'readInto', 'readExact', 'peek', 'readUntil', 'skipUntil', 'readLine', 'readToEnd', 'fillBuf'];
const WRITES = ['write', 'writeSome', 'sendFile', 'reserve', 'lendWriter', 'tryWrite', 'commit'];
const CLOSES = ['shutdown', 'close', '[Symbol.asyncDispose]'];
const UNWRAPS = ['intoInner', 'intoParts'];

const open = {
  ...all(['read', 'fillBuf', '[Symbol.asyncIterator]', 'readerBuffer', ...UNWRAPS], '<ab\ncd>'),
  ...all(['readExact', 'peek', 'readUntil'], '<ab>'),
  ...all(['readInto', 'skipUntil'], 4),
  ...all(['readLine', 'lines'], 'ab'),
  ...all(['readToEnd', 'closed'], WAITS),
  ...all(['consume', 'unread', 'setReadDeadline', 'shutdown read'], DONE),
  ...all(['write', 'flush', 'end', 'setWriteDeadline', 'abort', ...CLOSES], DONE),
  ...all(['readerCapacity', 'writerCapacity'], 65536),
  ...all(['writeSome', 'sendFile', 'reserve'], 1),
  lend: 'LeasedReader',
  lendWriter: 'LeasedWriter',
  tryWrite: true,
  commit: 'ERR_OUT_OF_RANGE',
  writerBuffer: '<>',
  queuedBytes: false,
  inner: 'Socket',
  split: 'Array',
};

const moved = {
  ...all([...READS, ...LOOPS, ...WRITES, ...UNWRAPS], 'ERR_MOVED'),
  ...all(['lend', 'consume', 'unread', 'readerBuffer', 'setReadDeadline', 'shutdown read'], 'ERR_MOVED'),
  ...all(['flush', 'end', 'writerBuffer', 'setWriteDeadline', 'split'], 'ERR_MOVED'),
};
const outputEnded = all(WRITES, 'ERR_CLOSED');
const peerEnded = { readToEnd: '<ab\ncd>' };
const closed = {
  ...all([...READS, ...WRITES, ...UNWRAPS, 'lend', 'unread', 'flush'], 'ERR_CLOSED'),
  ...all(LOOPS, null),
  readerBuffer: '<>',
  closed: DONE,
};

/** What each call gives in each state, as a change to what it gives on an open connection. */
const CHANGES = {
  open: {},
  empty: {
    ...all([...READS, ...LOOPS], WAITS),
    ...all(['readerBuffer', ...UNWRAPS], '<>'),
    consume: 'ERR_OUT_OF_RANGE',
  },
  reading: all([...READS, ...LOOPS, ...UNWRAPS, 'lend', 'consume', 'unread'], 'ERR_BUSY'),
  writing: {
    ...all(['write', 'writeSome', 'sendFile', 'reserve', 'flush', 'end', 'intoInner', ...CLOSES], WAITS),
    tryWrite: false,
    queuedBytes: true,
  },
  moved,
  relayed: moved,
  'input lent': {
    ...all([...READS, ...LOOPS, 'lend'], WAITS),
    ...all(['consume', 'unread', ...UNWRAPS], 'ERR_BUSY'),
    readerBuffer: '<>',
  },
  'output lent': {
    ...all(['write', 'writeSome', 'sendFile', 'reserve', 'flush', 'end', 'lendWriter'], WAITS),
    ...all(['commit', ...UNWRAPS], 'ERR_BUSY'),
    tryWrite: false,
  },
  'output ended': outputEnded,
  'input shut down': {
    ...all(['read', 'readUntil', 'readLine', ...LOOPS], null),
    ...all(['readInto', 'skipUntil'], 0),
    ...all(['peek', 'readToEnd', 'fillBuf', 'readerBuffer', ...UNWRAPS], '<>'),
    readExact: 'ERR_UNEXPECTED_EOF',
  },
  'peer ended': peerEnded,
  'both ended': { ...outputEnded, ...peerEnded, closed: DONE },
  closing: { ...closed, ...all([...CLOSES, 'end', 'closed'], WAITS), queuedBytes: true },
  closed,
  aborted: { ...closed, ...all(['end', 'closed'], 'ERR_CLOSED') },
  reset: all([...WRITES, 'readToEnd', 'flush', 'end', 'intoInner', 'closed'], 'ECONNRESET'),
};

const LOAN_CHANGES = {
  // A loan that a close cuts short must not pass for a whole one.
  ...all(['closing', 'closed', 'aborted'], all(LOOPS, 'ERR_CLOSED')),
  // A finished loan closes nothing.
  moved: { 'shutdown read': DONE },
};

export function expectedOutcomes(state, holder) {
  const outcomes = { ...open, ...CHANGES[state], ...(holder === 'loans' && LOAN_CHANGES[state]) };
  const applies = ({ whole, owners }) => holder === 'duplexer' || !(whole || (owners && holder === 'loans'));
  return Object.fromEntries(Object.entries(outcomes).filter(([name]) => applies(CALLS[name])));
}
