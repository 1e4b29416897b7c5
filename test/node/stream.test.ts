import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Duplex, Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';

import { BufDuplexer, memoryPair } from 'bufduplex';
import { toNodeStream } from 'bufduplex/node';

import { trackSocket } from '../support/descriptors';
import { connectedPair, drain, startNode, withNodePeer } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';
import { digest, event, fill } from './support';

async function streamAndPeer(options = {}, streamOptions = undefined) {
  const [conn, peer] = await withNodePeer(options);
  return { held: trackSocket(conn), stream: toNodeStream(conn, streamOptions), peer, conn };
}

describe('data', () => {
  test('a pipeline carries bytes both ways, and the descriptor is gone by the close event', async () => {
    const { stream, peer, held } = await streamAndPeer();
    const data = randomBytes(8 << 20);
    const closed = event(stream, 'close');
    peer.pipe(peer);
    const [echoed] = await Promise.all([buffer(stream), pipeline(Readable.from([data]), stream)]);
    expect(stream).toBeInstanceOf(Duplex);
    expect(digest(echoed)).toBe(digest(data));
    expect(await closed).toBe(false);
    expect([stream.bytesRead, stream.bytesWritten, held()]).toEqual([data.length, data.length, false]);
  });

  test("a program's own push() goes ahead of the input that is awaited", async () => {
    const { stream, peer } = await streamAndPeer();
    const input = text(stream);
    expect(await isPending(input)).toBe(true);
    stream.push('ours, ');
    expect(await isPending(input)).toBe(true);
    peer.end('theirs');
    expect(await input).toBe('ours, theirs');
  });

  test('chunks stay intact after later input has passed through the ring', async () => {
    const { stream, peer } = await streamAndPeer({ readerCapacity: 1024 });
    const data = randomBytes(1 << 20);
    peer.end(data);
    expect(digest((await drain(stream)).bytes)).toBe(digest(data));
  });

  test.each([{}, { writerCapacity: 7 }, { autoFlush: false }])(
    'corked writes keep their order with %j',
    async (options) => {
      const { stream, peer } = await streamAndPeer(options);
      const parts = [3, 0, 70_000, 1, 3 << 20, 5].map((size) => randomBytes(size));
      const expected = Buffer.concat([...parts, Buffer.from([0xe9, 0xc3, 0xa9])]);
      const writev = jest.spyOn(stream, '_writev');
      const received = [];
      peer.on('data', (chunk) => received.push(chunk));
      stream.cork();
      parts.forEach((part) => stream.write(part));
      stream.write('é', 'latin1');
      stream.write('é');
      stream.uncork();
      expect(stream.bytesWritten).toBe(expected.length);
      await until(() => peer.bytesRead === expected.length);
      expect(digest(Buffer.concat(received))).toBe(digest(expected));
      expect([writev.mock.calls.length, stream.bytesWritten]).toEqual([1, expected.length]);
    },
  );

  test('a peer that does not read holds writes back until it does', async () => {
    const { stream, peer, conn } = await streamAndPeer({}, { highWaterMark: 1024 });
    await fill(stream);
    const drained = once(stream, 'drain');
    expect(stream.bytesWritten - conn.inner.bytesWritten).toBeLessThan(256 << 10);
    peer.resume();
    await drained;
  });

  test('a consumer that does not read holds the peer back', async () => {
    const { stream, peer, conn } = await streamAndPeer();
    await fill(peer);
    expect(conn.inner.bytesRead).toBeLessThan(256 << 10);
    peer.end();
    expect((await buffer(stream.end())).length).toBe(peer.bytesWritten);
  });

  test('it works over a transport that is no socket', async () => {
    const [near, far] = memoryPair().map((transport) => toNodeStream(new BufDuplexer(transport)));
    near.setNoDelay().setKeepAlive(true).unref().ref().end('ping');
    far.end('pong');
    expect(await Promise.all([text(far), text(near)])).toEqual(['ping', 'pong']);
    expect([near.remoteAddress, near.address()]).toEqual([undefined, {}]);
  });
});

describe('ending', () => {
  test('the output outlives the input by default', async () => {
    const { stream, peer } = await streamAndPeer();
    peer.end();
    await once(stream, 'end');
    expect(stream.readyState).toBe('writeOnly');
    stream.end('late');
    expect(await text(peer)).toBe('late');
  });

  test('without allowHalfOpen the end of the input closes it, with no listener for data', async () => {
    const { stream, peer, held } = await streamAndPeer({}, { allowHalfOpen: false });
    peer.end();
    await once(stream, 'close');
    expect([stream.readyState, held()]).toEqual(['closed', false]);
  });

  test('destroy() frees the descriptor while the peer stays silent and open', async () => {
    const { stream, peer, held } = await streamAndPeer();
    stream.write('last words');
    stream.destroy();
    expect(await drain(peer)).toEqual({ bytes: Buffer.from('last words'), error: undefined });
    await until(() => !held());
  });

  test.each([undefined, new Error('given up')])(
    'destroy(%s) delivers every completed write to a peer that uploads',
    async (error) => {
      const { stream, peer, held } = await streamAndPeer();
      const upload = setInterval(() => peer.write('noise'), 1);
      peer.once('end', () => clearInterval(upload)).once('close', () => clearInterval(upload));
      const completed = await fill(stream.on('error', () => {}));
      stream.destroy(error);
      const received = await drain(peer);
      expect(received.error).toBeUndefined();
      expect(received.bytes.length).toBeGreaterThanOrEqual(completed);
      await until(() => !held());
    },
  );

  test('destroy() gives up on a peer that never reads, and the close event does not wait for that', async () => {
    const { stream, conn, held } = await streamAndPeer({ closeTimeout: 0 });
    await fill(stream);
    await once(stream.destroy(), 'close');
    expect(held()).toBe(true);
    conn.abort();

    const timed = await streamAndPeer({ closeTimeout: 50 });
    await fill(timed.stream);
    timed.stream.destroy();
    expect(await timed.conn.closed).toMatchObject({ code: 'ETIMEDOUT' });
    expect(timed.held()).toBe(false);
  });

  test('destroy() drops the rest of a large write, and fails its callback', async () => {
    const { stream, peer, conn } = await streamAndPeer();
    const written = new Promise((resolve) => stream.write(Buffer.alloc(32 << 20), resolve));
    const taken = conn.inner.bytesWritten;
    stream.destroy();
    expect((await drain(peer)).bytes.length).toBe(taken);
    expect(await written).toMatchObject({ code: 'ECANCELED' });
  });

  test('destroySoon() sends everything, buffered or not', async () => {
    const { stream, peer, held } = await streamAndPeer();
    await fill(stream);
    stream.write('tail');
    stream.destroySoon();
    expect((await drain(peer)).bytes.length).toBe(stream.bytesWritten);
    await until(() => stream.destroyed && !held());
  });

  test('resetAndDestroy() resets the peer and frees the descriptor at once', async () => {
    const { stream, peer, held } = await streamAndPeer();
    const closed = once(stream, 'close');
    expect(stream.resetAndDestroy()).toBe(stream);
    expect(held()).toBe(false);
    expect((await drain(peer)).error).toMatchObject({ code: 'ECONNRESET' });
    expect(await closed).toEqual([false]);
  });

  test('a reset comes after the bytes before it, as an error and never as an end', async () => {
    const { stream, peer } = await streamAndPeer();
    const closed = event(stream, 'close');
    peer.write('a line\n', () => peer.resetAndDestroy());
    let received = '';
    const reading = (async () => {
      for await (const chunk of stream) received += chunk;
    })();
    expect(await failureOf(reading)).toMatchObject({ code: 'ECONNRESET' });
    expect([received, await closed]).toEqual(['a line\n', true]);
  });

  test('input that came before a reset is delivered even if a write meets the reset first', async () => {
    const [conn, peer] = await connectedPair({ readerCapacity: 100 });
    const stream = toNodeStream(conn);
    await peer.write(Buffer.alloc(5000));
    await peer.flush();
    peer.abort();
    stream.write(Buffer.alloc(1 << 20));
    const { bytes, error } = await drain(stream);
    expect([bytes.length, error.code]).toEqual([5000, 'ECONNRESET']);
  });

  test('a timeout of the connection is reported after the input has ended', async () => {
    const { stream, peer } = await streamAndPeer({ halfOpenTimeout: 30 });
    peer.end();
    expect(await event(stream, 'error')).toMatchObject({ code: 'ETIMEDOUT' });
  });

  test.each([
    ['halfOpenTimeout', (stream, peer) => peer.end()],
    ['idleTimeout', (stream) => stream.pipe(stream)],
    ['idleTimeout', (stream, peer) => peer.write(Buffer.alloc(1 << 20))],
  ])('with no listener for errors, %s only releases and closes', async (name, act) => {
    const { stream, peer, held } = await streamAndPeer({ [name]: 30 });
    act(stream, peer);
    await event(stream, 'close');
    expect(held()).toBe(false);
  });

  test('input that is complete outlasts a timeout', async () => {
    const { stream, peer, conn } = await streamAndPeer({ halfOpenTimeout: 30 });
    peer.end(Buffer.alloc(100_000));
    expect(await conn.closed).toMatchObject({ code: 'ETIMEDOUT' });
    expect((await buffer(stream)).length).toBe(100_000);
  });

  test('a reset that comes with input, which Node takes for an end, needs no listener for errors', async () => {
    const { stream, peer } = await streamAndPeer();
    peer.write('x');
    peer.resetAndDestroy();
    expect([await event(stream.resume(), 'close'), stream.bytesRead, stream.readableEnded]).toEqual([false, 1, false]);
  });

  test('an abort fails the callback of a write that it cuts, and not that of one which had left', async () => {
    const { stream, conn } = await streamAndPeer();
    const write = (data) => new Promise((resolve) => stream.write(data, (error) => resolve(error?.code)));
    const outcomes = [write('a'), write(Buffer.alloc(32 << 20))];
    conn.abort();
    expect(await Promise.all(outcomes)).toEqual([undefined, 'ERR_CLOSED']);
  });

  test.each(['close', 'shutdown', 'abort'])(
    '%s() on the connection destroys even a full stream, quietly',
    async (method) => {
      const { stream, peer, conn } = await streamAndPeer();
      peer.write(Buffer.alloc(100_000));
      await until(() => conn.inner.bytesRead >= 65_536);
      const closed = once(stream, 'close');
      void conn[method]()?.catch(() => {});
      expect(await closed).toEqual([false]);
    },
  );
});

describe('as a net.Socket', () => {
  test('it has both addresses, also after the close', async () => {
    const { stream, peer } = await streamAndPeer();
    const { localPort, remotePort } = peer;
    expect(stream.address()).toEqual({ address: '127.0.0.1', family: 'IPv4', port: remotePort });
    expect(stream).toMatchObject({ connecting: false, pending: false, readyState: 'open', localFamily: 'IPv4' });
    expect([stream.localAddress, stream.localPort]).toEqual(['127.0.0.1', remotePort]);
    await once(stream.destroy(), 'close');
    expect([stream.remoteAddress, stream.remoteFamily, stream.remotePort]).toEqual(['127.0.0.1', 'IPv4', localPort]);
    expect(stream.setNoDelay().setKeepAlive(true).setTimeout(1).ref().unref()).toBe(stream);
  });

  test('socket options reach the socket', async () => {
    const { stream, conn } = await streamAndPeer();
    const [noDelay, keepAlive] = ['setNoDelay', 'setKeepAlive'].map((name) => jest.spyOn(conn.inner, name));
    stream.setNoDelay(false).setNoDelay().setKeepAlive(true, 5000).setKeepAlive(true).setKeepAlive();
    expect(noDelay.mock.calls).toEqual([[false], [true]]);
    expect(keepAlive.mock.calls).toEqual([[5000], [60_000], [0]]);
  });

  test('setTimeout reports silence, closes nothing, starts again with traffic, and is turned off by 0', async () => {
    const { stream, peer } = await streamAndPeer();
    await new Promise((resolve) => stream.setTimeout(10, resolve));
    peer.write('read');
    await once(stream, 'timeout');
    expect(String(stream.read())).toBe('read');
    stream.write('written');
    await once(stream, 'timeout');
    const timedOut = once(stream.setTimeout(1).setTimeout(0), 'timeout');
    await new Promise((resolve) => setTimeout(resolve, 5));
    expect(await isPending(timedOut)).toBe(true);
    expect(() => stream.setTimeout(-1)).toThrow('0 or more');
    expect(() => stream.setTimeout('1')).toThrow('must be a number');
  });

  test('setTimeout fires behind a write that is stuck', async () => {
    const { stream } = await streamAndPeer();
    await fill(stream);
    await once(stream.setTimeout(10), 'timeout');
    expect(stream.writableLength).toBeGreaterThan(0);
  });

  const inChild = (body) => `
    const [a, b] = require('bufduplex').socketPair().map((conn) => require('bufduplex/node').toNodeStream(conn));
    ${body}`;

  test('unref() lets the process exit, and ref() holds it again', async () => {
    const code = `a.unref(); b.unref().ref();
      setTimeout(() => { console.log('held'); b.unref(); }, 50).unref();`;
    const { line, exited } = startNode(['-e', inChild(code)]);
    expect([await line(), await exited]).toEqual(['held', { code: 0, signal: null, stderr: '' }]);
  });

  test('a listener that throws is an uncaught exception', async () => {
    const code = `process.on('uncaughtException', (error, origin) => { console.log(origin, error.message); process.exit(); });
      a.on('data', () => { throw new Error('mine'); }); b.write('x');`;
    expect(await startNode(['-e', inChild(code)]).line()).toBe('uncaughtException mine');
  });
});

test('loans that are out when a connection is wrapped go first', async () => {
  const [conn, peer] = await withNodePeer();
  const [reading, writing] = [await conn.lend(), await conn.lendWriter()];
  const stream = toNodeStream(conn).end('second');
  peer.end('ab');
  expect(String(await reading.readExact(1))).toBe('a');
  await writing.write('first,');
  await Promise.all([reading.finish(), writing.finish()]);
  expect(await Promise.all([text(stream), text(peer)])).toEqual(['b', 'first,second']);
});

test("destroying a stream fails a loan's read as closing the connection does", async () => {
  const [conn] = await withNodePeer();
  const read = failureOf((await conn.lend()).read());
  toNodeStream(conn).destroy();
  expect(await read).toMatchObject({ code: 'ERR_CLOSED' });
});

test('the connection is moved, and bad arguments are refused by name', async () => {
  const [conn] = await connectedPair();
  expect(() => toNodeStream({})).toThrow('must be a BufDuplexer');
  expect(() => toNodeStream(conn, { halfOpen: true })).toThrow('"halfOpen"');
  expect(toNodeStream(conn, { highWaterMark: 5 }).writableHighWaterMark).toBe(5);
  expect(await failureOf(conn.write('x'))).toMatchObject({ code: 'ERR_MOVED' });
  expect(() => toNodeStream(conn)).toThrow(expect.objectContaining({ code: 'ERR_MOVED' }));
});
