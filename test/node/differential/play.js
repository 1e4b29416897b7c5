// Plays a script between a net.Socket, the peer, and a subject that is a net.Socket or one of our streams.
const { once } = require('node:events');
const net = require('node:net');
const { setImmediate: nextTurn, setTimeout: sleep } = require('node:timers/promises');

const { attach, createConnection, overrideListen } = require('bufduplex/node');

const { HUGE } = require('./script');

const PERIOD = 89;
const PATTERN = Buffer.alloc(HUGE + PERIOD).fill(Buffer.from(Array.from({ length: PERIOD }, (_, index) => 33 + index)));
const patternAt = (offset, size) => PATTERN.subarray(offset % PERIOD, (offset % PERIOD) + size);
const PATIENCE = 30_000;

/** What a script's listener throws. */
class Planned extends Error {}

class Side {
  events = [];
  written = 0;
  received = 0;
  corrupt = false;
  closed = false;
  threw = false;
  /** Whether a tick that a `'data'` listener queued has ever run after its promise callback. */
  ticksLate = false;

  constructor(socket) {
    this.socket = socket;
    socket.on('data', (chunk) => {
      this.corrupt ||= !chunk.equals(patternAt(this.received, chunk.length));
      this.received += chunk.length;
      let ticked = false;
      Promise.resolve().then(() => (this.ticksLate ||= !ticked));
      process.nextTick(() => (ticked = true));
    });
    for (const name of ['end', 'finish']) socket.on(name, () => this.note(name));
    socket.on('error', (error) => this.note(`error ${error.code}`));
    socket.on('close', (hadError) => {
      this.closed = true;
      this.note(`close ${hadError}`);
    });
  }

  note(event) {
    this.events.push(event);
    Promise.resolve().then(() => this.events.push(`(promise of ${event})`));
    process.nextTick(() => this.events.push(`(tick of ${event})`));
  }

  call({ name, size, as, callback, event }) {
    const { socket } = this;
    if (name === 'write') {
      const bytes = patternAt(this.written, size);
      if (socket.writable) this.written += size;
      const done = callback ? (error) => this.note(`written ${size} ${error?.code ?? 'ok'}`) : undefined;
      if (as === 'buffer') socket.write(bytes, done);
      else socket.write(bytes.toString('latin1'), as, done);
    } else if (name === 'throw') {
      socket.once(event, () => {
        // A throw while buffered input flows stops the flow, at a place that depends on the sizes of the chunks.
        if (socket.readableLength > 0) return;
        this.threw = true;
        throw new Planned();
      });
    } else if (name === 'fail') {
      socket.destroy(Object.assign(new Error('planned'), { code: 'PLANNED' }));
    } else if (name !== 'reset') {
      socket[name]();
    } else if (!socket.writableEnded || socket.writableFinished) {
      // libuv refuses a reset during a shutdown, and Node then never closes the socket.
      socket.resetAndDestroy();
    }
  }

  /** Whether it is about to close, or to receive more from `other`. */
  awaits(other) {
    const { socket } = this;
    if (socket.destroyed) return !this.closed;
    return !socket.isPaused() && !other.socket.destroyed && this.received < other.written;
  }

  /** What has happened since the last look. */
  look() {
    const { written, received, corrupt, ticksLate } = this;
    // Node puts the remaining ticks off when one throws, which reorders what follows.
    const events = this.threw ? this.events.sort() : this.events;
    this.events = [];
    this.threw = false;
    return { events, written, received, corrupt, ticksLate, state: this.socket.readyState };
  }
}

async function connectedSockets({ role, allowHalfOpen }, ours) {
  const accepts = role !== 'createConnection';
  const server = net.createServer({ allowHalfOpen: !accepts || allowHalfOpen, noDelay: true });
  if (ours && role === 'overrideListen') overrideListen(server);
  if (ours && role === 'attach') await attach(server, { port: 0 });
  else await once(server.listen(0, '127.0.0.1'), 'listening');
  const options = { host: '127.0.0.1', port: server.address().port, allowHalfOpen: accepts || allowHalfOpen };
  const client = (ours && !accepts ? createConnection : net.createConnection)({ ...options, noDelay: true });
  const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
  server.close();
  return accepts ? [accepted, client] : [client, accepted];
}

/**
 * Nothing tells that an event will not come, so after all that must happen it waits for some turns of silence.
 * Returns false if what must happen does not.
 */
async function settle(subject, peer) {
  const activity = () => [subject, peer].map((side) => side.events.length + side.received).join();
  const deadline = Date.now() + PATIENCE;
  for (let quiet = 0, seen; quiet < 4;) {
    if (Date.now() > deadline) return false;
    await sleep(3);
    await nextTurn();
    quiet = seen === activity() && !subject.awaits(peer) && !peer.awaits(subject) ? quiet + 1 : 0;
    seen = activity();
  }
  return true;
}

/** What each side saw after each step. */
async function play(script, ours) {
  const [subject, peer] = (await connectedSockets(script, ours)).map((socket) => new Side(socket));
  const sides = { subject, peer };
  const trace = [];
  await settle(subject, peer);
  for (const { side, calls } of script.steps) {
    // In an immediate, so that ticks come before promises.
    await new Promise((resolve) => setImmediate(() => resolve(calls.forEach((call) => sides[side].call(call)))));
    const settled = await settle(subject, peer);
    trace.push({ settled, subject: subject.look(), peer: peer.look() });
  }
  for (const { socket } of [subject, peer]) socket.destroy();
  await settle(subject, peer);
  return trace;
}

module.exports = { Planned, play };
