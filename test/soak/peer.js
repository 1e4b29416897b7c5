// The other process. It uses node:net and node:tls alone, so that no fault of ours can cancel out between the two ends.
const { once } = require('node:events');
const net = require('node:net');
const { setImmediate: nextTurn } = require('node:timers/promises');
const tls = require('node:tls');

const { Dice, TAG_SIZE, Witness, batchedSender, encodeTag, planScenario } = require('./plan');

const seed = Number(process.argv[2]);
const tell = batchedSender(process);
const vanished = new Map();
const identity = JSON.parse(process.argv[4]);
const secureContext = tls.createSecureContext({ ...identity, ca: identity.cert });

function encrypt(socket, isServer) {
  const options = { secureContext, allowHalfOpen: true };
  return isServer ? new tls.TLSSocket(socket, { ...options, isServer }) : tls.connect({ ...options, socket });
}

async function play(plain, tag) {
  const { ends, family } = planScenario(seed, tag >>> 1);
  const end = ends[tag & 1];
  const socket = end.tls ? encrypt(plain, end.weDial) : plain;
  const dice = new Dice(end.seed);
  const witness = new Witness(ends[1 - (tag & 1)].payload);
  const closed = new Promise((resolve) => socket.once('close', resolve));
  const inputOver = Promise.race([closed, new Promise((resolve) => socket.once('end', resolve))]);
  let silent = false;

  socket.on('error', witness.fail);
  socket.on('end', () => (witness.report.sawEnd = true));
  socket.on('data', async (bytes) => {
    witness.take(bytes);
    if (!dice.chance(15)) return;
    socket.pause();
    await dice.stall();
    if (!silent) socket.resume();
  });

  // The turn lets the last message of the handshake leave.
  if (end.tls) {
    await Promise.race([closed, new Promise((resolve) => socket.once('secure', resolve))]).then(() => nextTurn());
    tell({ tag: `secure ${tag}` });
  }
  if (end.replies && end.fate !== 'vanish') await inputOver;
  for (let sent = 0; sent < end.stopAt && !socket.destroyed;) {
    const piece = end.payload.subarray(sent, (sent += dice.piece(end.stopAt - sent)));
    const written = new Promise((resolve) => socket.write(piece, resolve));
    if (end.fate !== 'vanish') await written;
    if (dice.chance(15)) await dice.stall();
  }

  if (end.fate === 'vanish') {
    silent = true;
    vanished.set(tag, socket.pause());
    return tell({ tag, report: witness.report });
  }
  if (!socket.destroyed) {
    witness.report.ended = end.fate !== 'reset';
    if (end.fate === 'finish') socket.end();
    else if (end.fate === 'reset' && family === 'tcp') plain.resetAndDestroy();
    else socket.destroy();
  }
  await closed;
  tell({ tag, report: witness.report });
}

function accept(socket) {
  socket.on('error', () => {});
  socket.on('readable', function readTag() {
    const tag = socket.read(TAG_SIZE);
    if (tag === null) return;
    socket.off('readable', readTag);
    if (tag.length === TAG_SIZE) play(socket, tag.readUInt32BE());
    else socket.destroy();
  });
}

function dial(address, tag) {
  const socket = net.connect({ ...address, allowHalfOpen: true, noDelay: true }).on('error', () => {});
  socket.pause().write(encodeTag(tag), () => {
    play(socket, tag);
    socket.resume();
  });
}

async function listen(address) {
  const server = net.createServer({ allowHalfOpen: true, noDelay: true }, accept);
  await once(server.listen({ ...address, backlog: 4096 }), 'listening');
  return address.path ? address : { ...address, port: server.address().port };
}

process.on('disconnect', () => process.exit());
process.on('message', (batch) => {
  for (const { tag, address } of batch) {
    if (address) {
      dial(address, tag);
    } else {
      vanished.get(tag).destroy();
      vanished.delete(tag);
    }
  }
});

Promise.all([listen({ host: '127.0.0.1', port: 0 }), listen({ path: process.argv[3] })]).then(([tcp, unix]) => {
  process.send({ tcp, unix });
});
