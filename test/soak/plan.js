// What happens on each connection. Both processes derive it from the seed and the scenario's number.
const { createCipheriv } = require('node:crypto');
const { setImmediate: nextTurn, setTimeout: sleep } = require('node:timers/promises');

const MAX_SIZE = 3 << 20;
/** Every payload is a stretch of this noise, so bytes from another offset or connection do not match. */
const TAPE = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16)).update(Buffer.alloc(2 * MAX_SIZE));

// Only `impatient` has timeouts, so in any other scenario a stall is a hang and no timer hides it.
const patient = { halfOpenTimeout: 0, closeTimeout: 0 };
const PROFILES = {
  standard: patient,
  manual: { ...patient, readerCapacity: 5000, writerCapacity: 3000, autoFlush: false },
  tiny: { ...patient, readerCapacity: 7, writerCapacity: 1 },
  impatient: { idleTimeout: 150, halfOpenTimeout: 100, closeTimeout: 100 },
};

class Dice {
  constructor(...seeds) {
    this.state = 0;
    for (const seed of seeds) this.state = this.next() ^ seed;
  }

  next() {
    let bits = (this.state = (this.state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return (bits ^ (bits >>> 16)) >>> 0;
  }

  below(bound) {
    return Math.floor((this.next() / 2 ** 32) * bound);
  }

  chance(percent) {
    return this.below(100) < percent;
  }

  /** A key of `weights`, each as likely as its value says. */
  weighted(weights) {
    let left = this.below(Object.values(weights).reduce((sum, weight) => sum + weight));
    return Object.keys(weights).find((key) => (left -= weights[key]) < 0);
  }

  /** The size of the next piece, which makes a payload a handful of them. */
  piece(left) {
    return this.chance(30) ? left : Math.min(left, 1 + this.below(this.chance(30) ? 16 : left));
  }

  stall() {
    return this.chance(70) ? nextTurn() : sleep(1 + this.below(10));
  }
}

/**
 * One end's part. It sends `stopAt` bytes of its payload, reading meanwhile, and then meets its fate:
 * - finish: half-close, and read to the end
 * - close, shutdown: leave in good order, without reading to the end
 * - reset: abort
 * - vanish: neither read, write nor close
 * - cancel: abort the signal of the write under way
 */
function planEnd(dice, fates) {
  const size = dice.below(Number(dice.weighted({ 1: 10, 200: 100, 8000: 70, 200_000: 19, [MAX_SIZE]: 1 })));
  const fate = dice.weighted(fates);
  const stopAt = ['finish', 'close', 'shutdown'].includes(fate) ? size : dice.below(size);
  const offset = dice.below(MAX_SIZE);
  return { fate, stopAt, payload: TAPE.subarray(offset, offset + size), seed: dice.next(), weDial: dice.chance(50) };
}

/** In a direct scenario the first end is ours. In a relay both are the peer's, and we are between them. */
function planScenario(seed, id) {
  const dice = new Dice(seed, id);
  const relay = dice.chance(15) ? dice.weighted({ finish: 85, cancel: 5, reset: 5, close: 5 }) : undefined;
  const theirs = { finish: 74, close: 10, reset: 13, vanish: 3 };
  const ours = { finish: 66, close: 12, shutdown: 4, reset: 10, cancel: 6, vanish: 2 };
  const ends = [planEnd(dice, relay ? theirs : ours), planEnd(dice, theirs)];
  // One end may hold its payload back until the other has half-closed.
  if (dice.chance(20)) ends[dice.below(2)].replies = true;

  const small = ends.every((end) => end.payload.length < 200);
  let profile = dice.weighted({ standard: 60, manual: 25, tiny: small ? 30 : 0 });
  if (ends.some((end) => end.fate === 'vanish')) profile = 'impatient';
  // An accepted connection that timed out before it said which it is could not be accounted for.
  if (profile === 'impatient') for (const end of ends) end.weDial = true;

  const calm = (relay ?? 'finish') === 'finish' && ends.every((end) => end.fate === 'finish');
  const plan = { id, relay, ends, profile, calm, family: dice.chance(20) ? 'unix' : 'tcp', seed: dice.next() };
  // A handshake would not fit into the timeouts of `impatient`.
  for (const end of ends)
    end.tls = profile !== 'impatient' && dice.chance(6) && (dice.chance(30) ? 'TLSv1.2' : 'TLSv1.3');
  return plan;
}

/** What one end did and saw. It checks each byte that arrives against the other end's payload. */
class Witness {
  report = { received: 0, corrupt: false, sawEnd: false, ended: false, error: undefined };

  constructor(expected) {
    this.expected = expected;
  }

  take(bytes) {
    const { received } = this.report;
    if (!this.expected.subarray(received, received + bytes.length).equals(bytes)) this.report.corrupt = true;
    this.report.received += bytes.length;
  }

  fail = (error) => {
    this.report.error ??= error.code ?? String(error.stack);
  };
}

/** A connection's first bytes say which end of which scenario the peer plays on it. TLS starts behind them. */
const TAG_SIZE = 4;

function tagOf(id, index) {
  return 2 * id + index;
}

function encodeTag(tag) {
  const bytes = Buffer.alloc(TAG_SIZE);
  bytes.writeUInt32BE(tag);
  return bytes;
}

/** Returns a function that sends a message to the other process, along with the others of this turn. */
function batchedSender(channel) {
  const batch = [];
  // A send fails only when the other process is gone, which both learn in another way.
  return (message) => batch.push(message) === 1 && setImmediate(() => channel.send(batch.splice(0), () => {}));
}

module.exports = { Dice, PROFILES, TAG_SIZE, TAPE, Witness, batchedSender, encodeTag, planScenario, tagOf };
