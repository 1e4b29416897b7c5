import { constants } from 'node:buffer';
import { randomBytes } from 'node:crypto';

import { connectedPair } from '../support/peers';
import { failureOf } from '../support/wait';
import { detach } from './outcome';

const SECRET = 0x53;

/** Memory that is not part of Node's shared pool of small buffers. */
const own = (bytes) => new Uint8Array(bytes);

/** Passes SECRET through rings of every size, which then go back to the pool with it, and checks that it arrives. */
async function churn() {
  const [near, far] = await connectedPair();
  for (const size of [10, 3000, 6000, 12_000, 30_000, 60_000, 200_000]) {
    const secret = Buffer.alloc(size, SECRET);
    near.write(secret);
    expect((await far.readExact(size)).equals(secret)).toBe(true);
  }
}

/** Reads to the end or the error, and expects what came to be the start of `sent`. Returns the error's code. */
async function expectPrefix(conn, sent) {
  let received = 0;
  try {
    for await (const bytes of conn)
      expect(bytes.equals(sent.subarray(received, (received += bytes.length)))).toBe(true);
    return received === sent.length ? 'whole' : 'cut short with no error';
  } catch (error) {
    return error.code;
  }
}

const WAYS_TO_TAKE = {
  detaching: detach,
  transferring: (view) => {
    try {
      structuredClone(view.buffer, { transfer: [view.buffer] });
    } catch (error) {
      // Node 21 and later refuse memory that is marked untransferable; Node 20 copies it.
      expect(error.name).toBe('DataCloneError');
    }
  },
};

describe.each(Object.entries(WAYS_TO_TAKE))('%s', (_way, take) => {
  /** Taking memory either has no effect, or fails the connection with a clear error. */
  const lostOr = (view, result) => (view.length === 0 ? 'ERR_DETACHED' : result);

  test.each(['fillBuf', 'readerBuffer'])('a view from %s gives no wrong byte', async (method) => {
    const [conn, peer] = await connectedPair();
    const sent = randomBytes(200_000);
    peer.write(sent);
    peer.end().catch(() => {});
    await conn.peek(1);
    const view = await conn[method]();
    take(view);
    await churn();
    const expected = lostOr(view, 'whole');
    expect(await expectPrefix(conn, sent)).toBe(expected);
  });

  test('a view while a read waits for more gives no wrong byte', async () => {
    const [conn, peer] = await connectedPair();
    await peer.write('abc');
    const view = await conn.fillBuf();
    const reading = conn.readExact(6).then(String, (error) => error.code);
    take(view);
    await peer.write('def');
    expect(['abcdef', 'ERR_DETACHED']).toContain(await reading);
  });

  test('a stale view harms no later connection', async () => {
    const [[first, firstPeer], [second, secondPeer]] = [await connectedPair(), await connectedPair()];
    await firstPeer.write('stale');
    const view = await first.fillBuf();
    first.consume(view.length);
    take(view);
    await secondPeer.write('fresh');
    expect(String(await second.readExact(5))).toBe('fresh');
    await churn();
  });

  test('a reserved view sends no wrong byte', async () => {
    const [conn, peer] = await connectedPair();
    await conn.write('before ');
    const view = await conn.reserve(5);
    view.write('after');
    take(view);
    await churn();
    const finishing = (async () => {
      conn.commit(5);
      await conn.end();
    })();
    expect(
      await finishing.then(
        () => 'sent',
        (error) => error.code,
      ),
    ).toBe(lostOr(view, 'sent'));
    expect(await expectPrefix(peer, Buffer.from('before after'))).toBe(view.length === 0 ? 'ECONNRESET' : 'whole');
  });

  test.each([0, 1])('the buffer of pending write %i leaves no hole in the stream', async (index) => {
    const [conn, peer] = await connectedPair();
    const sent = randomBytes(24 << 20);
    const parts = [sent.subarray(0, 16 << 20), sent.subarray(16 << 20, -5), sent.subarray(-5)].map(own);
    const writes = parts.map((part) => conn.write(part));
    conn.end().catch(() => {});
    take(parts[index]);
    expect(await expectPrefix(peer, sent)).toBe('ECONNRESET');
    expect(await failureOf(writes[index])).toMatchObject({ code: 'ERR_DETACHED' });
  });

  test.each([16, 1 << 20])("a waiting read's target of %i bytes consumes nothing", async (size) => {
    const [conn, peer] = await connectedPair();
    const target = own(size);
    const reading = failureOf(conn.readInto(target));
    take(target);
    await peer.write('kept');
    expect(await reading).toMatchObject({ code: 'ERR_INVALID_ARG_TYPE' });
    expect(String(await conn.read())).toBe('kept');
  });
});

describe('unusual memory', () => {
  test('shared memory is written and read into, through the ring and past it', async () => {
    const [conn, peer] = await connectedPair();
    for (const size of [100, 1 << 20]) {
      const [source, target] = [0, 1].map(() => Buffer.from(new SharedArrayBuffer(size)));
      source.set(randomBytes(size));
      conn.write(source);
      for (let filled = 0; filled < size;) filled += await peer.readInto(target.subarray(filled));
      expect(target.equals(source)).toBe(true);
    }
  });

  test('a buffer that shrinks under a pending write fails it', async () => {
    const [conn, peer] = await connectedPair();
    const memory = new ArrayBuffer(24 << 20, { maxByteLength: 24 << 20 });
    const sent = Buffer.alloc(memory.byteLength, 'pattern');
    new Uint8Array(memory).set(sent);
    const writing = failureOf(conn.write(new Uint8Array(memory)));
    memory.resize(10);
    expect(await expectPrefix(peer, sent)).toBe('ECONNRESET');
    expect(await writing).toMatchObject({ code: 'ERR_DETACHED' });
  });

  test('a target that shrinks under a waiting read is not overrun', async () => {
    const [conn, peer] = await connectedPair();
    const memory = new ArrayBuffer(1 << 20, { maxByteLength: 1 << 20 });
    const reading = conn.readInto(new Uint8Array(memory));
    memory.resize(3);
    await peer.write('abcdef');
    expect([await reading, String(Buffer.from(memory)), String(await conn.read())]).toEqual([3, 'abc', 'def']);
  });

  test('a buffer too large for a 32-bit count is written and read into', async () => {
    const [conn, peer] = await connectedPair();
    // Its pages are never touched, so it takes no real memory.
    const huge = Buffer.allocUnsafeSlow(Math.min(2 ** 32, constants.MAX_LENGTH));
    await peer.write('small');
    expect(await conn.readInto(huge)).toBe(5);
    conn.write(huge);
    expect(String((await peer.readExact(1 << 20)).subarray(0, 5))).toBe('small');
  });
});

describe("no call returns another connection's bytes", () => {
  test('a reserved view starts out zeroed, also when it is committed unfilled', async () => {
    const [conn, peer] = await connectedPair();
    for (const size of [10, 5000, 65_536]) {
      await churn();
      await conn.reserve(size);
      conn.commit(size);
      expect((await peer.readExact(size)).equals(Buffer.alloc(size))).toBe(true);
    }
  });

  test.each([
    ['closed', (conn) => conn.close()],
    ['aborted', (conn) => conn.abort()],
    ['reset', (conn, peer) => (peer.abort(), conn.closed)],
    ['shut down for reading', (conn) => conn.shutdown('read')],
  ])('a lent view stays intact after its connection is %s', async (_state, end) => {
    const [conn, peer] = await connectedPair();
    await peer.write('mine');
    const [view, room] = [await conn.fillBuf(), await conn.reserve(4)];
    room.write('room');
    await end(conn, peer);
    await churn();
    expect([String(view), String(room)]).toEqual(['mine', 'room']);
  });

  test('a view that is being written elsewhere keeps its bytes after it is consumed', async () => {
    const [[source, sourcePeer], [sink, sinkPeer]] = [await connectedPair(), await connectedPair()];
    const blocker = Buffer.alloc(16 << 20);
    sink.write(blocker);
    await sourcePeer.write('mine');
    sink.write(await source.fillBuf());
    source.consume(4);
    await churn();
    expect(String((await sinkPeer.readExact(blocker.length + 4)).subarray(-4))).toBe('mine');
  });

  test("a closed connection's calls do not reach the one that has its descriptor now", async () => {
    const [old, oldPeer] = await connectedPair();
    const { fd } = old.inner;
    old.abort();
    oldPeer.abort();
    const pair = await connectedPair();
    const [heir, peer] = pair[0].inner.fd === fd ? pair : pair.toReversed();
    expect(heir.inner.fd).toBe(fd);
    await peer.write('for the heir');
    await Promise.allSettled([old.write('stale'), old.end(), old.shutdown(), old.close(), old.inner.close()]);
    old.inner.abort();
    await expect(old.read()).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    await heir.write('own');
    expect([String(await heir.read()), String(await peer.read())]).toEqual(['for the heir', 'own']);
  });
});
