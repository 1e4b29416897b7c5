const { once } = require('node:events');

const { relay, stats } = require('bufduplex');

const { collect, countDescriptors, until } = require('../measure');
const { pass, tcpPair } = require('./support');

const warnings = [];
process.removeAllListeners('warning').on('warning', (warning) => warnings.push(warning));

/** Hands a connection to `use` and keeps no reference to it. Returns its peer, and what `use` put in `kept`. */
async function openTheDroppedOne(use) {
  const [conn, peer] = await tcpPair();
  const kept = {};
  await use(conn, kept, peer);
  return { peer, kept };
}

function report(more) {
  const { sockets, listeners, ringBytes, leaked } = stats();
  return { warnings: warnings.map(({ code }) => code), sockets, listeners, ringBytes, leaked, ...more };
}

const DROPS = {
  untouched() {},
  split: (conn) => void conn.split(),
  'with unread input': (conn, _kept, peer) => peer.write('unread').then(() => conn.peek(6)),
  'with a view out': async (conn, kept, peer) => {
    await peer.write('viewed');
    kept.view = await conn.fillBuf();
  },
  'after a refused write': (conn) => conn.write(5).catch(() => {}),
  'half-closed': (conn) => conn.end(),
  'after a cancelled read': (conn) => conn.read({ signal: AbortSignal.timeout(1) }).catch(() => {}),
};

exports.drop = async (how) => {
  const baseline = countDescriptors();
  const { peer } = await openTheDroppedOne(DROPS[how]);
  await until(async () => (await collect(), warnings.length > 0));
  await peer.readToEnd().catch(() => {});
  peer.abort();
  await until(() => countDescriptors() <= baseline);
  return report();
};

exports.whereItWasOpened = async () => {
  const warned = once(process, 'warning');
  const { peer } = await openTheDroppedOne(DROPS.untouched);
  await until(async () => (await collect(), warnings.length > 0));
  peer.abort();
  const [{ message, detail }] = await warned;
  return `${message} ${detail}`;
};

const FLOOD_SIZE = 32 << 20;

/** Each leaves something pending, and sets `kept.finish` to the peer's way of seeing it through. */
const PENDING = {
  read(conn, kept, peer) {
    conn.read().then((bytes) => conn.write(bytes).then(() => conn.close()));
    kept.finish = echoedBy(peer);
  },
  'read on a half'(conn, kept, peer) {
    const [reader, writer] = conn.split();
    reader.read().then((bytes) => writer.write(bytes).then(() => writer.close()));
    kept.finish = echoedBy(peer);
  },
  write(conn, kept, peer) {
    conn.write(Buffer.alloc(FLOOD_SIZE)).then(() => conn.close());
    kept.finish = floodedBy(peer);
  },
  close(conn, kept, peer) {
    conn.write(Buffer.alloc(FLOOD_SIZE));
    conn.close();
    kept.finish = floodedBy(peer);
  },
  async relay(conn, kept, peer) {
    const [near, far] = await tcpPair();
    relay(conn, near);
    kept.finish = relayedBetween(peer, far);
  },
};

// These are apart from PENDING so that their closures cannot reach the connection. The peers close in order: a reset
// can overtake a delayed acknowledgement, and a pending close() then rightly rejects.
const thenClose = (result, ...peers) => result.finally(() => Promise.all(peers.map((peer) => peer.close())));
const echoedBy = (peer) => async () => (await thenClose(pass(peer, peer, 'echo'), peer)) === 'echo';
const floodedBy = (peer) => async () => (await thenClose(peer.readToEnd(), peer)).length === FLOOD_SIZE;
const relayedBetween = (peer, far) => async () => (await thenClose(pass(peer, far, 'on'), peer, far)) === 'on';

exports.dropWhilePending = async (what) => {
  const { kept } = await openTheDroppedOne(PENDING[what]);
  await collect();
  await collect();
  const finished = await kept.finish();
  await until(() => stats().sockets === 0);
  await collect();
  return report({ finished });
};

const ENDINGS = {
  close: (conn) => conn.close(),
  abort: (conn) => conn.abort(),
  'abort with a reason that holds it': (conn) => conn.abort({ conn }),
  reset: (conn, peer) => (peer.abort(), conn.write(Buffer.alloc(1 << 20)).catch(() => {})),
};

async function openAndEnd(how) {
  const [conn, peer] = await tcpPair();
  await ENDINGS[how](conn, peer);
  await conn.closed;
  peer.abort();
  return [new WeakRef(conn), new WeakRef(peer)];
}

exports.survivorsOf = async (how) => {
  const references = await openAndEnd(how);
  await collect();
  return references.filter((reference) => reference.deref() !== undefined).length;
};
