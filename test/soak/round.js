// One round of the soak: a fresh peer process, a stream of scenarios, and at last the peer's death amid its work.
const { fork } = require('node:child_process');
const { once } = require('node:events');
const { mkdtempSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { setTimeout: sleep } = require('node:timers/promises');
const { inspect } = require('node:util');

const { connect, secure, serve, TlsContext } = require('bufduplex');

const { makeCertificate } = require('../support/certificate');
const { judge } = require('./judge');
const { play } = require('./ours');
const { PROFILES, TAG_SIZE, TAPE, batchedSender, encodeTag, tagOf } = require('./plan');

const CONCURRENCY = 128;
/** How many scenarios are under way when the peer is killed. */
const LAST_WAVE = 16;
const HANG_LIMIT = 120_000;

const identity = makeCertificate();
const contexts = Object.fromEntries(
  ['TLSv1.2', 'TLSv1.3'].map((maxVersion) => [
    maxVersion,
    new TlsContext({ ...identity, ca: identity.cert, maxVersion }),
  ]),
);

class Round {
  /** By tag, who waits for the peer's connection, and who for its report. */
  arrivals = new Map();
  reports = new Map();
  identified = new WeakSet();
  servers = {};

  constructor(seed, tally, fail) {
    Object.assign(this, { seed, tally, fail });
  }

  async start() {
    const directory = (this.directory = mkdtempSync(join(tmpdir(), 'bufduplex-')));
    writeFileSync((this.tapeFile = join(directory, 'tape')), TAPE);
    this.peer = fork(join(__dirname, 'peer.js'), [this.seed, join(directory, 'peer'), JSON.stringify(identity)], {
      execArgv: [],
    });
    this.peerGone = once(this.peer, 'close').then(() => {
      if (!this.peer.killed) this.fail('The peer died by itself');
      for (const resolve of this.reports.values()) resolve(undefined);
    });
    this.tell = batchedSender(this.peer);
    [this.peerAddresses] = await once(this.peer, 'message');
    this.peer.on('message', (batch) => batch.forEach(({ tag, report }) => take(this.reports, tag)?.(report)));

    // A connection's own failure is judged with its scenario.
    const onError = (error, conn) => this.identified.has(conn) || this.fail(`A server reported ${error.stack}`);
    for (const [profile, options] of Object.entries(PROFILES)) {
      const start = (address) => serve({ ...address, ...options, onError }, (conn) => this.accept(conn));
      this.servers[profile] = { tcp: await start({ port: 0 }), unix: await start({ path: join(directory, profile) }) };
    }
  }

  async accept(conn) {
    const arrive = take(this.arrivals, (await conn.readExact(TAG_SIZE)).readUInt32BE());
    this.identified.add(conn);
    await new Promise((endHandler) => arrive({ conn, endHandler }));
  }

  async open(plan, index) {
    const link = await this.openPlain(plan, index);
    const { tls, weDial } = plan.ends[index];
    if (!tls) return link;
    this.tally('tls');
    // If we left while node:tls still had its tickets to write, its later writes could wait for ever, with no error.
    const peerIsSecure = new Promise((resolve) => this.reports.set(`secure ${link.tag}`, resolve));
    const conn = await secure(link.conn, { context: contexts[tls], isServer: !weDial, handshakeTimeout: 0 });
    await peerIsSecure;
    return { ...link, conn };
  }

  async openPlain({ id, ends, profile, family }, index) {
    const tag = tagOf(id, index);
    const report = new Promise((resolve) => this.reports.set(tag, resolve));
    if (!ends[index].weDial) {
      this.tell({ tag, address: this.servers[profile][family].address });
      return { tag, report, ...(await new Promise((resolve) => this.arrivals.set(tag, resolve))) };
    }
    const conn = await connect({ ...this.peerAddresses[family], ...PROFILES[profile], connectTimeout: 0 });
    conn.write(encodeTag(tag));
    // On a busy machine even the tag can time out, and then the peer has nothing to report.
    await conn.flush().catch(() => conn.inner.bytesWritten < TAG_SIZE && take(this.reports, tag)(undefined));
    return { tag, report, conn };
  }

  async run(plan, onOpen = () => {}) {
    const progress = { plan: { ...plan, ends: plan.ends.map((end) => ({ ...end, payload: end.payload.length })) } };
    const fail = (what) =>
      this.fail(`Scenario ${plan.id}: ${what}\n${inspect(progress, { depth: 4, breakLength: 120 })}`);
    const limit = setTimeout(fail, HANG_LIMIT, 'it hangs');

    const indexes = plan.relay ? [0, 1] : [1];
    const links = await Promise.all(indexes.map((index) => this.open(plan, index)));
    onOpen();
    const conns = links.map((link) => link.conn);
    const ours = (progress.ours = await play(plan, conns, this));
    for (const link of links) link.endHandler?.();
    const theirs = (progress.theirs = await Promise.all(links.map((link) => link.report)));
    clearTimeout(limit);

    for (const [at, index] of indexes.entries()) {
      if (theirs[at] === undefined || plan.ends[index].fate !== 'vanish') continue;
      // A peer that has vanished reports at once and keeps its socket, so its death is news.
      if (this.peer.killed) theirs[at] = undefined;
      else this.tell({ tag: links[at].tag });
    }
    const reports = plan.relay ? theirs : [ours, ...theirs];
    for (const fault of judge(plan, reports, plan.relay && ours)) fail(fault);
    this.count(plan, reports, ours);
  }

  count(plan, reports, ours) {
    const { tally } = this;
    tally('connections', plan.relay ? 2 : 1);
    if (plan.relay) tally('relay');
    if (ours.error) tally(`our ${ours.error}`);
    if (reports.includes(undefined)) tally('peer killed');
    reports.forEach((report, index) => {
      const { fate } = plan.ends[index];
      tally(fate === 'finish' ? 'half-close' : fate);
      tally('bytes checked', report?.received ?? 0);
      tally(report?.received === plan.ends[1 - index].payload.length ? 'transfers whole' : 'transfers cut');
    });
  }

  /** Plays every plan that the iterator gives. */
  async play(plans) {
    const ahead = [];
    const work = async () => {
      for (const plan of plans) if (ahead.push(plan) > LAST_WAVE) await this.run(ahead.shift());
    };
    await Promise.all(Array.from({ length: CONCURRENCY }, work));

    const runs = [];
    await Promise.all(ahead.map((plan) => new Promise((onOpen) => runs.push(this.run(plan, onOpen)))));
    await sleep(1);
    this.peer.kill('SIGKILL');
    await Promise.all([this.peerGone, ...runs]);
    await Promise.all(Object.values(this.servers).flatMap(({ tcp, unix }) => [tcp.close(), unix.close()]));
    this.removeFiles();
  }

  removeFiles() {
    rmSync(this.directory, { recursive: true, force: true });
  }
}

function take(map, key) {
  const value = map.get(key);
  map.delete(key);
  return value;
}

module.exports = { Round };
