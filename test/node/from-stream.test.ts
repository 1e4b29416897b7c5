import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Duplex, PassThrough, Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { createGunzip, gzipSync } from 'node:zlib';

import { BufDuplexer } from 'bufduplex';
import { fromNodeStream } from 'bufduplex/node';

import { afterTest } from '../support/cleanup';
import { drain } from '../support/peers';
import { failureOf } from '../support/wait';
import { digest, event, fill, netPair } from './support';

function over(stream, options = undefined) {
  const conn = new BufDuplexer(fromNodeStream(stream), options);
  afterTest(() => conn.abort());
  return conn;
}

const sink = (options = {}) => new Duplex({ read() {}, write: (_chunk, _encoding, done) => done(), ...options });

test('a stream that keeps its chunks does not see the caller reuse them', async () => {
  const stream = new PassThrough();
  const conn = over(stream, { writerCapacity: 4 });
  const bytes = Buffer.from('original');
  await conn.write(bytes);
  bytes.fill('x');
  await conn.end();
  expect(String(await conn.readToEnd())).toBe('original');
});

test('a transform works as a transport', async () => {
  const conn = over(createGunzip());
  const data = randomBytes(1 << 20);
  void conn.write(gzipSync(data));
  const [inflated] = await Promise.all([conn.readToEnd(), conn.end()]);
  expect([digest(inflated), await conn.closed]).toEqual([digest(data), undefined]);
});

test('a socket that would end with its peer stays half-open', async () => {
  const [socket, peer] = await netPair({ allowHalfOpen: false });
  const conn = over(socket);
  peer.end('question');
  expect(String(await conn.readToEnd())).toBe('question');
  await new Promise(setImmediate);
  await conn.write('answer');
  await conn.close();
  expect([await text(peer), socket.closed]).toEqual(['answer', true]);
});

test('close() delivers everything to a peer that reads slowly and keeps uploading', async () => {
  const [socket, peer] = await netPair();
  const conn = over(socket);
  const data = randomBytes(8 << 20);
  const chunks = [];
  void conn.write(data);
  const closing = conn.close();
  for await (const chunk of peer.iterator({ destroyOnReturn: false })) {
    chunks.push(chunk);
    peer.write('noise');
    await new Promise(setImmediate);
  }
  peer.end();
  await closing;
  expect(digest(Buffer.concat(chunks))).toBe(digest(data));
});

test('input that nobody reads holds the peer back', async () => {
  const [socket, peer] = await netPair();
  const conn = over(socket);
  await fill(peer);
  expect(socket.bytesRead).toBeLessThan(512 << 10);
  peer.end();
  expect((await conn.readToEnd()).length).toBe(peer.bytesWritten);
});

test.each([
  [Object.assign(new Error('broken'), { code: 'EMINE' }), 'EMINE'],
  [undefined, 'ERR_STREAM_PREMATURE_CLOSE'],
])("what is in the stream's own buffer comes before destroy(%s)", async (error, code) => {
  const stream = sink();
  const conn = over(stream);
  const data = randomBytes(300_000);
  for (let at = 0; at < data.length; at += 1000) stream.push(data.subarray(at, at + 1000));
  stream.destroy(error);
  expect(await conn.closed).toMatchObject({ code });
  expect(digest(await conn.readExact(data.length))).toBe(digest(data));
  expect(await failureOf(conn.read())).toMatchObject({ code });
});

test('a failed write is reported by close()', async () => {
  const stream = sink({ write: (_chunk, _encoding, done) => setImmediate(done, new Error('disk full')) });
  const conn = over(stream);
  await conn.write('lost');
  expect([(await failureOf(conn.close())).message, stream.destroyed]).toEqual(['disk full', true]);
});

test('flush() waits for the stream to complete its writes', async () => {
  let completed = 0;
  const conn = over(
    sink({ write: (chunk, _encoding, done) => setTimeout(() => done(void (completed += chunk.length)), 5) }),
  );
  await conn.write('four');
  await conn.flush();
  expect(completed).toBe(4);
});

test('close() settles on a stream that emits no close event', async () => {
  const stream = sink({ emitClose: false });
  await over(stream).close();
  expect(stream.destroyed).toBe(true);
});

test('abort() destroys a stream with the reason, and resets a TCP socket', async () => {
  const [stream, reason] = [sink(), new Error('enough')];
  over(stream).abort(reason);
  expect(stream.errored).toBe(reason);

  const [socket, peer] = await netPair();
  over(socket).abort();
  expect((await drain(peer)).error).toMatchObject({ code: 'ECONNRESET' });
});

test('abort() frees a socket whose FIN is under way', async () => {
  const [socket, peer] = await netPair();
  const transport = fromNodeStream(socket);
  transport.end().catch(() => {});
  await new Promise(process.nextTick);
  transport.abort();
  await Promise.all([event(socket, 'close'), drain(peer)]);
});

test('a stream of objects may give bytes and strings, and nothing else', async () => {
  const conn = over(Duplex.from({ readable: Readable.from(['é', Buffer.from('b'), 7]), writable: sink() }));
  expect(String(await conn.readExact(3))).toBe('éb');
  expect((await failureOf(conn.read())).message).toContain('must be a string or a Uint8Array');
});

test('a stream that is over already says how it ended', async () => {
  const ended = new PassThrough().end();
  await Promise.all([buffer(ended), once(ended, 'close')]);
  expect(await over(ended).read()).toBeNull();
  expect(await failureOf(over(sink().destroy()).read())).toMatchObject({ code: 'ERR_STREAM_PREMATURE_CLOSE' });
});

test('what is no Duplex, or decodes its input, is refused', () => {
  expect(() => fromNodeStream(Readable.from([]))).toThrow('has no write()');
  expect(() => fromNodeStream(null)).toThrow('must be a stream.Duplex');
  expect(() => fromNodeStream(sink().setEncoding('hex'))).toThrow('as hex');
});
