import { Duplex } from 'node:stream';
import { gunzipSync } from 'node:zlib';

import { BufDuplexer, fromWebStreams, toWebStreams } from 'bufduplex';

import { opened, sockets } from '../conformance/pairs';
import { coded, expectBytes, FLOOD, noise } from '../conformance/support';
import { trackSocket } from '../support/descriptors';
import { connectedPair, withNodePeer } from '../support/peers';
import { failureOf, isPending } from '../support/wait';

function crossedStreams() {
  const [there, back] = [new TransformStream(), new TransformStream()];
  return [
    { readable: back.readable, writable: there.writable },
    { readable: there.readable, writable: back.writable },
  ].map((streams) => new BufDuplexer(fromWebStreams(streams)));
}

describe('fromWebStreams', () => {
  test("carries a request and its reply over Node's own streams of a socket", async () => {
    const [server, socket] = await withNodePeer();
    const client = new BufDuplexer(fromWebStreams(Duplex.toWeb(socket)));
    await client.write('request');
    // Node 20 settles the close of this writable only once the readable has ended too.
    const ending = client.end();
    expect(String(await server.readToEnd())).toBe('request');
    void server.write(noise(300_000));
    expectBytes((await Promise.all([client.readToEnd(), server.close(), ending]))[0], noise(300_000));
    expect(await client.closed).toBeUndefined();
  });

  test('a peer that closes is a clean end, and so is our close after it', async () => {
    const [near, far] = crossedStreams();
    void near.write('ping\n');
    expect(await far.readLine()).toBe('ping');
    void far.write('pong');
    expect(String((await Promise.all([near.readToEnd(), far.close()]))[0])).toBe('pong');
    await near.close();
    expect(await near.closed).toBeUndefined();
  });

  test('a write to a peer that has closed is EPIPE', async () => {
    const [near, far] = crossedStreams();
    await far.close();
    await near.write('late');
    await expect(near.flush()).rejects.toEqual(coded('EPIPE'));
  });

  test('an abort reaches an idle peer with its reason', async () => {
    const [near, far] = crossedStreams();
    const reason = new Error('reason');
    near.abort(reason);
    expect(await far.closed).toBe(reason);
    await expect(far.read()).rejects.toBe(reason);
  });

  test('streams of the wrong kind, or locked, are refused and left as they were', () => {
    expect(() => fromWebStreams()).toThrow('The readable must be a ReadableStream');
    const { readable, writable } = new TransformStream();
    expect(() => fromWebStreams({ readable })).toThrow('The writable must be a WritableStream');
    writable.getWriter();
    expect(() => fromWebStreams({ readable, writable })).toThrow('must not be locked');
    expect(readable.locked).toBe(false);
  });
});

describe('toWebStreams', () => {
  test('pipes through a standard transform, and releases the socket at the end', async () => {
    const [conn, peer] = await connectedPair();
    const isHeld = trackSocket(conn);
    const { readable, writable } = toWebStreams(conn);
    void peer.write(noise(300_000));
    const piping = readable.pipeThrough(new CompressionStream('gzip')).pipeTo(writable);
    const [zipped] = await Promise.all([peer.readToEnd(), peer.end(), piping]);
    expectBytes(gunzipSync(zipped), noise(300_000));
    expect([await conn.closed, isHeld()]).toEqual([undefined, false]);
  });

  test('serves a BYOB reader to the end', async () => {
    const [conn, peer] = await connectedPair();
    const reader = toWebStreams(conn).readable.getReader({ mode: 'byob' });
    await peer.write('abc');
    await peer.end();
    const next = () =>
      reader.read(new Uint8Array(2)).then(({ value, done }) => (done ? null : String(Buffer.from(value))));
    expect([await next(), await next(), await next()]).toEqual(['ab', 'c', null]);
  });

  test('cancelling the readable leaves the writable working, unless there is a reason', async () => {
    const [conn, peer] = await connectedPair();
    const { readable, writable } = toWebStreams(conn);
    const reader = readable.getReader();
    const read = reader.read();
    expect(await isPending(read)).toBe(true);
    await reader.cancel();
    await writable.getWriter().write(Buffer.from('still\n'));
    expect(await peer.readLine()).toBe('still');

    await toWebStreams(peer).readable.cancel('reason');
    expect(await peer.closed).toBe('reason');
  });

  test('aborting the writable does not wait for a write that is stuck', async () => {
    const { conn, isReleased } = await opened(sockets);
    const writer = toWebStreams(conn).writable.getWriter();
    const write = failureOf(writer.write(FLOOD));
    expect(await isPending(write)).toBe(true);
    await writer.abort('reason');
    expect([await write, isReleased()]).toEqual(['reason', true]);
  });

  test('a reset stops a pipe from a source that is quiet', async () => {
    const [conn, peer] = await connectedPair();
    const piping = new ReadableStream().pipeTo(toWebStreams(conn).writable);
    peer.abort();
    await expect(piping).rejects.toEqual(coded('ECONNRESET'));
  });

  test('a chunk that is not bytes aborts, since the stream can then never be closed', async () => {
    const [conn] = await connectedPair();
    const error = await failureOf(toWebStreams(conn).writable.getWriter().write(42));
    expect([error.name, await conn.closed]).toEqual(['TypeError', error]);
  });

  test('only a duplexer is taken', () => {
    expect(() => toWebStreams({})).toThrow('The connection must be a BufDuplexer');
  });
});
