// Our side of a scenario: every way of reading and writing, through every kind of handle.
const { copy, RateLimit, relay, socketPair } = require('bufduplex');

const { Dice, PROFILES, TAPE, Witness } = require('./plan');

const CANCELLED = Object.assign(new Error('Cancelled by the soak'), { code: 'CANCELLED' });

function cancelSoon(dice) {
  const controller = new AbortController();
  dice.stall().then(() => controller.abort(CANCELLED));
  return { signal: controller.signal };
}

/** Each returns the bytes that it consumed, which are none only at the end. `most` is at least 1. */
const READS = {
  read: (reader, { options }) => reader.read(options),
  readExact: (reader, { dice, most, options }) => reader.readExact(dice.piece(most), options),
  readUntil: (reader, { dice, options }) => reader.readUntil(dice.below(256), options),
  async readInto(reader, { dice, most, options }) {
    const target = Buffer.allocUnsafe(
      2 + (dice.chance(10) ? reader.readerCapacity : dice.piece(Math.min(most, 100_000))),
    );
    const targets = dice.chance(30) ? [target.subarray(0, 1), target.subarray(1)] : target;
    return target.subarray(0, await reader.readInto(targets, options));
  },
  async fillBuf(reader, { dice, options }) {
    const view = await reader.fillBuf(options);
    // The view has to outlast other connections' traffic, and this one's end.
    if (dice.chance(20)) await dice.stall();
    const bytes = Buffer.from(view.subarray(0, dice.piece(view.length)));
    reader.consume(bytes.length);
    return bytes;
  },
  async unread(reader, { dice, options }) {
    const bytes = await reader.read(options);
    const kept = bytes === null ? 0 : dice.piece(bytes.length);
    if (bytes !== null) reader.unread(bytes.subarray(kept));
    return bytes?.subarray(0, kept);
  },
};
const READ_WEIGHTS = { read: 3, readExact: 2, readUntil: 1, readInto: 3, fillBuf: 3, unread: 1 };

const WRITES = {
  write: (writer, bytes, options) => writer.write(bytes, options),
  gather: (writer, bytes, options) => writer.write([bytes.subarray(0, 1), '', bytes.subarray(1)], options),
  tryWrite: (writer, bytes, options) => writer.tryWrite(bytes) || writer.write(bytes, options),
  unawaited: (writer, bytes, options) => void writer.write(bytes, options),
  async reserve(writer, bytes, options) {
    if (bytes.length > writer.writerCapacity) return writer.write(bytes, options);
    (await writer.reserve(bytes.length, options)).set(bytes);
    writer.commit(bytes.length);
  },
  async lend(writer, bytes, options) {
    const loan = await (writer.lendWriter?.() ?? writer.lend());
    await loan.write(bytes, options);
    await loan.finish();
  },
  sendFile(writer, bytes, options, { tally, tapeFile }) {
    tally('sendFile');
    return writer.sendFile(tapeFile, { ...options, offset: bytes.byteOffset - TAPE.byteOffset, length: bytes.length });
  },
};
const WRITE_WEIGHTS = { sendFile: 1, write: 4, gather: 2, tryWrite: 1, unawaited: 2, reserve: 2, lend: 1 };

class Player {
  /** Set once we have chosen to stop reading, after which a read's end or error says nothing about the peer. */
  left = false;

  constructor({ ends: [end, other] }, { tally, tapeFile }) {
    this.end = end;
    this.dice = new Dice(end.seed);
    this.witness = new Witness(other.payload);
    this.tally = tally;
    this.tapeFile = tapeFile;
  }

  /** Reads until `reader` ends. A loan has `length` bytes. */
  async receive(reader, length = undefined) {
    const { dice, witness } = this;
    const stop = length === undefined ? witness.expected.length : witness.report.received + length;
    // Once a read for an exact count has met the end, the rest is fetched as it comes.
    let cutShort = false;
    while (!this.left) {
      const most = stop - witness.report.received;
      if (length === undefined && most > 0 && !cutShort && dice.chance(8)) {
        await this.receiveLoan(reader, dice.piece(most));
        continue;
      }
      const options = dice.chance(12) ? cancelSoon(dice) : undefined;
      try {
        const read = most > 0 && !cutShort ? READS[dice.weighted(READ_WEIGHTS)] : READS.read;
        const bytes = await read(reader, { dice, most, options });
        if (!bytes?.length) return;
        if (!this.left) witness.take(bytes);
      } catch (error) {
        if (error === CANCELLED && options?.signal.aborted) this.tally('cancelled read');
        else if (error.code === 'ERR_UNEXPECTED_EOF' && length === undefined && !cutShort) cutShort = true;
        else throw error;
      }
      if (dice.chance(10)) await dice.stall();
    }
  }

  async receiveLoan(reader, length) {
    this.tally('lend');
    const loan = await reader.lend({ length });
    if (length > 20_000 && this.dice.chance(70)) await this.receiveByCopy(loan);
    await this.receive(loan, loan.remaining);
    if (!this.left) await loan.finish();
  }

  /** Copies the loan to another socket, until it is over or the copy is cancelled, and checks what comes out. */
  async receiveByCopy(loan) {
    this.tally('copy');
    // A write that fits the ring is never cut short by cancelling.
    const [near, far] = socketPair({ ...PROFILES.standard, writerCapacity: 8 << 20 });
    const arriving = far.readToEnd();
    try {
      await copy(loan, near, this.dice.chance(30) ? cancelSoon(this.dice) : undefined);
    } catch (error) {
      if (error !== CANCELLED) throw error;
    } finally {
      const [bytes] = await Promise.all([arriving, near.end()]);
      if (!this.left) this.witness.take(bytes);
      await Promise.all([near.close(), far.close()]);
    }
  }

  async send(writer) {
    const { dice, end } = this;
    for (let sent = 0; sent < end.stopAt;) {
      const piece = end.payload.subarray(sent, (sent += dice.piece(end.stopAt - sent)));
      await WRITES[dice.weighted(WRITE_WEIGHTS)](writer, piece, undefined, this);
      if (dice.chance(15)) await writer.flush();
      if (dice.chance(10)) await dice.stall();
    }
  }

  async meetFate(handle, writer, received) {
    const { dice, end } = this;
    if (end.fate === 'finish') {
      await writer.end();
      await received;
      return handle.close();
    }
    if (end.fate === 'cancel') await writer.write(end.payload.subarray(end.stopAt), cancelSoon(dice));
    this.left = true;
    if (end.fate === 'close') return handle.close();
    if (end.fate === 'shutdown') return handle.shutdown();
    if (end.fate === 'cancel') return handle.close(cancelSoon(dice));
    if (end.fate === 'reset') return handle.abort();
    throw (await handle.closed) ?? new Error('A connection that nobody ended closed cleanly');
  }

  async play(conn) {
    const { dice, witness } = this;
    const split = dice.chance(40);
    if (split) this.tally('split');
    const [reader, writer] = split ? conn.split() : [conn, conn];
    const received = this.receive(reader).then(
      () => (witness.report.sawEnd = !this.left),
      (error) => this.left || witness.fail(error),
    );
    try {
      if (this.end.replies) await received;
      await this.send(writer);
      await this.meetFate([conn, reader, writer][dice.below(3)], writer, received);
      witness.report.ended = ['finish', 'close', 'cancel'].includes(this.end.fate);
    } catch (error) {
      witness.fail(error);
      // Whatever came before the failure is still there to be checked.
      if (error === CANCELLED) conn.abort();
      await received;
      conn.abort();
    }
    await Promise.all([received, conn.closed]);
    return witness.report;
  }
}

const SHARED_LIMIT = new RateLimit(20e6);

async function playRelay(plan, [a, b], { tally }) {
  const dice = new Dice(plan.seed);
  const leg = dice.chance(50) ? a : b;
  // A rate that spreads the larger payload over a few rounds.
  const rate = 10 * Math.max(100, ...plan.ends.map((end) => end.payload.length));
  const rateLimit = dice.chance(30)
    ? [rate, SHARED_LIMIT, { aToB: SHARED_LIMIT, bToA: rate }][dice.below(3)]
    : undefined;
  if (rateLimit) tally('limited relay');
  const relaying = relay(a, b, { rateLimit, ...(plan.relay === 'cancel' && cancelSoon(dice)) });
  if (plan.relay === 'reset') dice.stall().then(() => leg.abort());
  if (plan.relay === 'close') dice.stall().then(() => leg.close().catch(() => {}));
  const report = await relaying.catch((error) => ({ error: error.code ?? String(error.stack) }));
  return { ...report, released: a.inner.fd === -1 && b.inner.fd === -1 };
}

/** Plays our part on the scenario's connections, and returns our report. */
function play(plan, conns, round) {
  return plan.relay ? playRelay(plan, conns, round) : new Player(plan, round).play(conns[0]);
}

module.exports = { play };
