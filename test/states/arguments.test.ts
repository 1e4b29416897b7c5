import { join } from 'node:path';
import { inspect } from 'node:util';

import { BufDuplexer, connect, copy, listen, memoryPair, relay, serve, socketPair, stats } from 'bufduplex';

import { scratchDirectory } from '../support/peers';
import { detached, outcomeOf } from './outcome';
import { enter, INPUT, STATES } from './states';

const NO_VALUE = [null, Symbol('bad'), 1n, {}];
const NO_COUNT = [...NO_VALUE, -1, NaN, 1.5, -Infinity, '1', true, [1]];
const NO_BYTES = [...NO_VALUE, undefined, true, new ArrayBuffer(4), new SharedArrayBuffer(4), new Uint16Array(2)];
const NO_LIST = [[1], [null], Array(2), [[Buffer.alloc(1)]], [Buffer.alloc(1), detached()]];
const NO_OPTIONS = [null, 1, 'x', [], new AbortController().signal, { unknown: 1 }, { signal: {} }, { signal: null }];

/** Bad values for each kind of argument. */
const BAD = {
  count: [...NO_COUNT, undefined, Infinity, 2 ** 31, 2 ** 32 + 1, 2 ** 53, Number.MAX_VALUE],
  setting: [...NO_COUNT, Infinity, 2 ** 31, 2 ** 32 + 1, 2 ** 53],
  flag: [...NO_VALUE, 0, 'true'],
  target: [...NO_BYTES, ...NO_LIST, detached(), 1, 'x', new DataView(new ArrayBuffer(1))],
  data: [...NO_BYTES, ...NO_LIST, detached(), 1],
  bytes: [...NO_BYTES, detached(), 1],
  file: [...NO_BYTES, 1, { fd: 1 }],
  delimiter: [...NO_BYTES, detached(), -1, 256, NaN, 1.5, '', Buffer.alloc(0)],
  date: [...NO_BYTES.slice(1), 0, '2000-01-01', new Date(NaN), Object.create(Date.prototype)],
  direction: [...NO_VALUE, 0, '', 'READ'],
  options: NO_OPTIONS,
  limited: [...NO_OPTIONS, ...[...NO_COUNT, 2 ** 53].map((limit) => ({ limit }))],
  loan: [...NO_OPTIONS, ...[...NO_COUNT, 2 ** 53, Infinity].map((length) => ({ length }))],
  text: [...NO_OPTIONS, { limit: -1 }, { encoding: 'utf16le' }, { encoding: 8 }],
};

/** Each method's parameters: the kind, and a good value for when a later one is the bad one. */
const WAITING = {
  read: [['options']],
  readInto: [['target', Buffer.alloc(1)], ['options']],
  readExact: [['count', 1], ['limited']],
  peek: [['count', 1], ['limited']],
  readUntil: [['delimiter', 'b'], ['limited']],
  skipUntil: [['delimiter', 'b'], ['limited']],
  readLine: [['text']],
  readToEnd: [['limited']],
  fillBuf: [['options']],
  lend: [['loan']],
  write: [['data', 'x'], ['options']],
  writeSome: [['data', [Buffer.alloc(1)]], ['options']],
  sendFile: [['file', __filename], ['loan']],
  reserve: [['count', 1], ['options']],
  flush: [['options']],
  lendWriter: [['options']],
  end: [['options']],
  shutdown: [['direction', 'both'], ['options']],
  close: [['options']],
  intoInner: [['options']],
};
const IMMEDIATE = {
  consume: [['count']],
  unread: [['bytes']],
  tryWrite: [['data']],
  commit: [['count']],
  setReadDeadline: [['date']],
  setWriteDeadline: [['date']],
};
const SOCKET_SETTERS = {
  setNoDelay: [['flag']],
  setKeepAlive: [['count']],
  setUserTimeout: [['count']],
  setReceiveBufferSize: [['count']],
  setSendBufferSize: [['count']],
};

const MISUSE = ['ERR_INVALID_ARG_TYPE', 'ERR_OUT_OF_RANGE'];

/** Makes each call with each bad argument. Returns those that did not fail with one of `codes`. */
async function wrongAnswers(handle, methods, sync, codes) {
  const wrong = [];
  for (const [name, parameters] of Object.entries(methods)) {
    for (const [index, [kind]] of parameters.entries()) {
      for (const bad of BAD[kind]) {
        const good = parameters.slice(0, index).map(([, value]) => value);
        const { outcome } = await outcomeOf(() => handle[name](...good, bad), { sync });
        if (!codes.includes(outcome)) wrong.push(`${name}(${inspect([...good, bad])}): ${outcome}`);
      }
    }
  }
  return wrong;
}

describe('a bad argument', () => {
  test('is refused, and the connection loses nothing and sends nothing', async () => {
    const { conn, peer } = await enter('open');
    expect(await wrongAnswers(conn, WAITING, false, [...MISUSE, 'ERR_LIMIT_EXCEEDED'])).toEqual([]);
    expect(await wrongAnswers(conn, IMMEDIATE, true, MISUSE)).toEqual([]);
    expect(await wrongAnswers(conn.inner, SOCKET_SETTERS, true, MISUSE)).toEqual([]);
    await expect(conn.lines({ limit: NaN }).next()).rejects.toMatchObject({ code: 'ERR_OUT_OF_RANGE' });
    await conn.write('intact');
    await Promise.all([conn.end(), peer.end()]);
    expect([String(await conn.readToEnd()), String(await peer.readToEnd())]).toEqual([INPUT, 'intact']);
  });

  test.each(Object.keys(STATES).slice(1))('gets a clear error, with no wait, when %s', async (state) => {
    const { conn } = await enter(state);
    const codes = [...MISUSE, 'ERR_LIMIT_EXCEEDED', 'ERR_BUSY', 'ERR_MOVED', 'ERR_CLOSED', 'ECONNRESET'];
    const { consume, ...others } = IMMEDIATE;
    expect(await wrongAnswers(conn, WAITING, false, codes)).toEqual([]);
    expect(await wrongAnswers(conn, others, true, codes)).toEqual([]);
    // Once input is closed there is no buffer for a count to exceed.
    const huge = /^consume\(\[ (2147483648|4294967297) \]\): done$/;
    expect((await wrongAnswers(conn, { consume }, true, codes)).filter((line) => !huge.test(line))).toEqual([]);
  });
});

describe('a bad option', () => {
  const NO_LIMIT = [...NO_COUNT, 2 ** 53];
  const duplexer = {
    readerCapacity: [...BAD.setting, 0, (64 << 20) + 1],
    writerCapacity: [...BAD.setting, 0, (64 << 20) + 1],
    autoFlush: BAD.flag,
    maxQueuedBytes: NO_LIMIT,
    idleTimeout: BAD.setting,
    halfOpenTimeout: BAD.setting,
    closeTimeout: BAD.setting,
    unknown: [1],
  };
  const connection = { ...duplexer, noDelay: BAD.flag, keepAlive: BAD.setting };
  const NO_NAME = [...NO_VALUE, 1, ''];
  const endpoint = {
    ...connection,
    port: [...BAD.setting.filter((value) => value !== '1'), '1a', '', 65536, '65536'],
    host: NO_NAME,
    path: NO_NAME,
    signal: NO_VALUE,
  };
  const listening = { ...endpoint, backlog: BAD.setting, reusePort: BAD.flag, ipv6Only: BAD.flag };
  const connecting = { ...endpoint, localAddress: [...NO_NAME, 'name'], connectTimeout: BAD.setting, lookup: NO_NAME };
  const serving = { ...listening, maxConnections: [...NO_LIMIT, 0], onError: NO_NAME };
  const relaying = { idleTimeout: BAD.setting, halfOpenTimeout: BAD.setting, signal: NO_VALUE, unknown: [1] };

  test.each([
    ['connect', connecting, (options, port) => connect({ port, ...options })],
    ['listen', listening, (options) => listen({ port: 0, ...options })],
    ['serve', serving, (options) => serve({ port: 0, ...options }, () => {})],
    ['socketPair', connection, async (options) => socketPair(options)],
    ['BufDuplexer', duplexer, async (options) => new BufDuplexer(memoryPair()[0], options)],
    ['relay', relaying, (options) => relay(...socketPair(), options)],
  ])('of %s is refused by name, and leaves nothing open', async (_name, table, call) => {
    await using listener = await listen({ port: 0 });
    for (const [name, values] of Object.entries(table)) {
      for (const value of values) {
        const error = await call({ [name]: value }, listener.address.port).catch((reason) => reason);
        expect([name, value, MISUSE.includes(error.code), error.message]).toEqual([
          name,
          value,
          true,
          expect.stringContaining(`"${name}"`),
        ]);
      }
    }
    expect(stats()).toMatchObject({ sockets: 0, listeners: 1 });
  });
});

test('what is not a connection, a transport or a handler is refused', async () => {
  for (const bad of [...NO_VALUE, undefined, 1, 'x']) {
    const [conn, peer] = socketPair();
    const calls = [
      () => connect(bad),
      () => listen(bad),
      () => serve({ port: 0 }, bad),
      () => copy(bad, conn),
      () => copy(conn, bad),
      () => relay(conn, bad),
      () => relay(bad, peer),
      async () => new BufDuplexer(bad),
    ];
    for (const call of calls)
      expect([String(call), (await outcomeOf(call)).outcome]).toEqual([String(call), MISUSE[0]]);
  }
});

describe('a Unix path', () => {
  const LONGEST = process.platform === 'linux' ? 107 : 103;
  const pathOf = (bytes, fill = 'a') => {
    const directory = scratchDirectory();
    return join(directory, fill.repeat(Math.ceil((bytes - directory.length - 1) / Buffer.byteLength(fill))));
  };

  test('may be as long as the kernel allows', async () => {
    const path = pathOf(LONGEST);
    await using listener = await listen({ path });
    await using conn = await connect({ path });
    expect([listener.address, conn.inner.remoteAddress]).toEqual([{ path }, { path }]);
  });

  test('that is too long, or holds a NUL, is refused and never cut to fit', async () => {
    const fits = pathOf(LONGEST);
    const short = join(scratchDirectory(), 's');
    await using _first = await listen({ path: fits });
    await using _second = await listen({ path: short });
    const refusals = [
      [`${fits}a`, 'ENAMETOOLONG'],
      [pathOf(LONGEST + 1, 'é'), 'ENAMETOOLONG'],
      [pathOf(100_000), 'ENAMETOOLONG'],
      [`${short}\0more`, 'EINVAL'],
    ];
    for (const [path, code] of refusals) {
      for (const open of [listen, connect]) await expect(open({ path })).rejects.toMatchObject({ code });
    }
  });
});
