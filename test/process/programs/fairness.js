const { setTimeout: sleep } = require('node:timers/promises');

const { BufDuplexer, connect, listen, memoryPair, relay, serve, socketPair } = require('bufduplex');

const { countTurns, until } = require('../measure');
const { abortAll, ignore, pass, tcpPair } = require('./support');

const BULK = Buffer.alloc(1 << 20, `${'x'.repeat(63)}\n`);
const SMALL = BULK.subarray(0, 1024);
const target = Buffer.alloc(BULK.length);

const overMemory = () => memoryPair().map((side) => new BufDuplexer(side));
async function overRelay() {
  const [[source, a], [b, sink]] = [await tcpPair(), await tcpPair()];
  relay(a, b).catch(ignore);
  return [source, sink];
}

/** How to connect, what to write, and a read that returns its count. */
const FLOODS = {
  'large reads and writes': [tcpPair, BULK, (conn) => conn.readInto(target)],
  'small writes': [tcpPair, SMALL, (conn) => conn.readInto(target)],
  'small reads': [tcpPair, BULK, async (conn) => (await conn.readExact(1024)).length],
  lines: [socketPair, BULK, async (conn) => (await conn.readLine()).length + 1],
  'a relay': [overRelay, BULK, (conn) => conn.readInto(target)],
  'a transport in memory': [overMemory, BULK, (conn) => conn.readInto(target)],
};

/**
 * Both ends of the flood are always ready, so only the library's own limits let the loop turn. It goes on until a
 * timer and another socket have had ten turns each, or until `budget` bytes have moved without that.
 */
exports.flood = async (kind, budget) => {
  const [open, data, read] = FLOODS[kind];
  const [[source, sink], bystanders] = [await open(), await tcpPair()];
  const served = { timers: 0, pings: 0 };
  let moved = 0;
  let mostInOneTurn = 0;
  const flooding = () => moved < budget && (Math.min(served.timers, served.pings) < 10 || moved < 32 * BULK.length);
  const repeat = async (step) => {
    while (flooding()) await step();
  };
  const count = (name) => flooding() && served[name]++;

  repeat(() => source.write(data)).catch(ignore);
  const reading = repeat(async () => {
    const count = await read(sink);
    moved += count;
  });
  reading.catch(ignore);
  await Promise.all([
    repeat(() => sleep(1).then(() => count('timers'))),
    repeat(() => pass(...bystanders, 'ping').then(() => count('pings'))),
    repeat(async () => {
      const before = moved;
      await new Promise(setImmediate);
      mostInOneTurn = Math.max(mostInOneTurn, moved - before);
    }),
  ]);
  abortAll(source, sink, bystanders);
  return { ...served, mostInOneTurn };
};

const ONE_BYTE = { readerCapacity: 1, writerCapacity: 1 };
const one = async () => 1;
const alwaysReady = () => [
  new BufDuplexer({ readInto: one, writeSome: one, end: one, close: one, abort: ignore }, ONE_BYTE),
];
async function withInputWaiting(size) {
  const [conn, peer] = await tcpPair(ONE_BYTE);
  await peer.write(Buffer.alloc(size));
  await peer.flush();
  return [conn, peer];
}
const readByte = (conn) => conn.readExact(1);
const sendByte = (conn) => conn.write('x').then(() => conn.flush());

/** In a flood one end's limit can cover for the other's. Here only one end is at work, and it never has to wait. */
const RUNS = {
  'reads of a socket': [withInputWaiting, readByte],
  'writes to a socket': [() => tcpPair(), sendByte],
  'reads of a transport': [alwaysReady, readByte],
  'writes to a transport': [alwaysReady, sendByte],
};

/** Makes `total` calls, each of which reaches the transport, and returns the most that one turn allowed. */
exports.runOfCalls = async (kind, total) => {
  const [open, call] = RUNS[kind];
  const conns = await open(total);
  let made = 0;
  const [most] = await Promise.all([
    mostPerTurn(() => made, total),
    (async () => {
      for (; made < total; made++) await call(conns[0]);
    })(),
  ]);
  abortAll(conns);
  return most;
};

/** The most that `count()` rises within one turn, on its way from 0 to `total`. */
async function mostPerTurn(count, total) {
  let most = 0;
  for (let before = 0; before < total; before = count()) {
    await new Promise(setImmediate);
    most = Math.max(most, count() - before);
  }
  return most;
}

/** Returns the most connections that a server took from a long queue within one turn. */
exports.floodOfConnections = async (total) => {
  const listener = await listen({ port: 0, backlog: total });
  const clients = await Promise.all(Array.from({ length: total }, () => connect(listener.address)));
  let accepted = 0;
  (async () => {
    for await (const conn of listener) {
      conn.abort();
      accepted++;
    }
  })();
  const most = await mostPerTurn(() => accepted, total);
  abortAll(clients);
  await listener.close();
  return most;
};

const FLOOD = Buffer.alloc(16 << 20);
const SOME = FLOOD.subarray(0, 3000);
const relayToNobody = async (conn, kept) => {
  const [near, far] = await tcpPair();
  kept.push(far);
  relay(conn, near).catch(ignore);
  return far;
};

/** States in which the kernel has something to report for ever, and the program does not want to hear it. */
const STANDSTILLS = {
  idle() {},
  'a read waits': (conn) => void conn.read().catch(ignore),
  'the ring is full': (conn, peer) => peer.write(SOME).then(() => conn.peek(1)),
  'the ring is full and the peer has ended': (conn, peer) => (peer.write(SOME), peer.end(), conn.peek(1)),
  'the ring is full and the peer has closed': (conn, peer) => (peer.write(SOME), peer.shutdown(), conn.peek(1)),
  'the ring is full and both have ended': (conn, peer) => (peer.write(SOME), peer.end(), conn.peek(1), conn.end()),
  'the ring is full and the peer has reset': async (conn, peer) => {
    await peer.write(SOME);
    await conn.peek(1);
    peer.abort();
  },
  'the end has been read': (conn, peer) => (peer.end(), conn.read()),
  'the output has ended': (conn) => conn.end(),
  'the input is shut down': (conn) => conn.shutdown('read'),
  'the input is shut down and the peer has ended': (conn, peer) => (peer.end(), conn.shutdown('read')),
  'a write waits': (conn) => void conn.write(FLOOD),
  'a write waits and the peer has ended': (conn, peer) => (conn.write(FLOOD), peer.end()),
  'a close waits for the ring': (conn) => void (conn.write(FLOOD), conn.close().catch(ignore)),
  'a close waits for the kernel': (conn) => void (conn.write(BULK), conn.close().catch(ignore)),
  'a close waits and the peer has ended': (conn, peer) => (conn.write(BULK), conn.close().catch(ignore), peer.end()),
  'a loan is out and input has come': (conn, peer) => (peer.write(SOME), conn.lend()),
  'a relay is idle': (conn, _peer, kept) => relayToNobody(conn, kept),
  'a relay is half-closed': (conn, peer, kept) => (peer.end(), relayToNobody(conn, kept)),
  'a relay is stalled': (conn, peer, kept) => (peer.write(FLOOD), relayToNobody(conn, kept)),
  'a relay is stalled and its sink has ended': async (conn, peer, kept) => {
    peer.write(FLOOD);
    await (await relayToNobody(conn, kept)).end();
  },
  'a relay is stalled and its source has reset': async (conn, peer, kept) => {
    peer.write(FLOOD);
    await (await relayToNobody(conn, kept)).peek(1);
    peer.abort();
  },
};

/** Puts sockets in every standstill at once, or only in the one named, and returns the loop's turns per second. */
exports.standStill = async (only) => {
  const kept = [];
  for (const [name, enter] of Object.entries(STANDSTILLS)) {
    for (const open of only === undefined || only === name ? [tcpPair, socketPair] : []) {
      const pair = await open({ readerCapacity: 1000 });
      kept.push(...pair);
      await enter(...pair, kept);
    }
  }
  const unattended = await listen({ port: 0 });
  const full = await serve({ port: 0, maxConnections: 1 }, (conn) => conn.closed);
  for (const { address } of [unattended, full, full]) kept.push(await connect(address));
  await until(() => full.connections === 1);

  // Stalled transfers first have to fill the kernel's buffers.
  let moved;
  const movedNow = () => kept.reduce((sum, { inner }) => sum + inner.bytesWritten, 0);
  let turns;
  do {
    moved = movedNow();
    turns = await countTurns();
  } while (moved !== movedNow());
  abortAll(kept);
  await Promise.all([unattended.close(), full.close({ grace: 1 })]);
  return turns;
};

exports.spin = async () => {
  let immediate;
  const again = () => (immediate = setImmediate(again));
  again();
  return countTurns().finally(() => clearImmediate(immediate));
};
