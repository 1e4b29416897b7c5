import { copy, stats } from 'bufduplex';

import { chain, opened, sockets } from '../conformance/pairs';
import { cancellable, coded, expectBytes, noise } from '../conformance/support';
import { LINUX_BUILD } from '../process/child';
import { failureOf, isPending, until } from '../support/wait';

const DATA = noise(4 << 20);

/** The same, with a copy under way that has filled every buffer on the way to the origin. */
async function stalled(length = undefined) {
  const links = await chain();
  void links.client.write(DATA);
  const reader = length === undefined ? links.a : await links.a.lend({ length });
  const copying = cancellable((options) => copy(reader, links.b, options));
  const { a, b } = links;
  await until(() => b.inner.bytesWritten > 100_000 && a.inner.bytesRead > b.inner.bytesWritten && b.queuedBytes > 0);
  return { ...links, reader, ...copying };
}

test('loans are copied to the byte, among reads and writes, and the pipes go with the sockets', async () => {
  const { client, a, b, origin } = await chain();
  const lengths = [1 << 20, 0, 1, 70_000, 1 << 20, 200_001];
  const messages = lengths.flatMap((length) => [Buffer.from(`${length}\n`), DATA.subarray(7, 7 + length)]);
  void client.write(messages);
  void client.end();
  const received = origin.readToEnd();
  for (let line; (line = await a.readLine()) !== null;) {
    void b.write(`${line}\n`);
    using loan = await a.lend({ length: Number(line) });
    expect([await copy(loan, b), loan.remaining]).toEqual([Number(line), 0]);
  }
  await b.end();
  expectBytes(await received, Buffer.concat(messages));
  expect(b.inner.bytesWritten).toBe(a.inner.bytesRead);
  for (const conn of [a, b]) conn.abort();
  expect(stats().pipes).toBe(0);
});

test('on Linux, it splices', async () => {
  const { cancel } = await stalled(DATA.length);
  expect(stats().pipes > 0).toBe(LINUX_BUILD);
  await cancel();
});

test('a loan whose input ends early is an error, after its bytes', async () => {
  const { client, a, b, origin } = await chain();
  void client.write(DATA);
  void client.end();
  const copying = failureOf(copy(await a.lend({ length: DATA.length + 1 }), b));
  expectBytes(await origin.readExact(DATA.length), DATA);
  expect(await copying).toEqual(coded('ERR_UNEXPECTED_EOF'));
});

test.each([undefined, DATA.length])('cancelling loses no byte, with a length of %p', async (length) => {
  const { client, reader, b, origin, cancel } = await stalled(length);
  await cancel();
  void client.end();
  const passedOn = b.inner.bytesWritten;
  expectBytes(await reader.readToEnd(), DATA.subarray(passedOn));
  // Only a copy through JavaScript has a write to cut, which aborts the writer.
  if (b.inner.fd >= 0) expectBytes(await origin.readExact(passedOn), DATA.subarray(0, passedOn));
});

test('another write goes in whole, and the copy goes on', async () => {
  const { client, b, origin, promise } = await stalled();
  const mark = Buffer.alloc(300_000, '-');
  void b.write(mark);
  void client.end();
  const [received, count] = await Promise.all([origin.readExact(DATA.length + mark.length), promise]);
  const at = received.indexOf(mark);
  expectBytes(Buffer.concat([received.subarray(0, at), received.subarray(at + mark.length)]), DATA);
  expect(count).toBe(DATA.length);
});

test('two copies into one writer lose nothing', async () => {
  const [{ client, a, b, origin }, other] = [await chain(), await opened(sockets)];
  for (const [sender, fill] of [
    [client, 1],
    [other.peer, 2],
  ]) {
    void sender.write(Buffer.alloc(1 << 20, fill));
    void sender.end();
  }
  const [received, ...counts] = await Promise.all([origin.readExact(2 << 20), copy(a, b), copy(other.conn, b)]);
  expect([received.reduce((sum, byte) => sum + byte), ...counts]).toEqual([3 << 20, 1 << 20, 1 << 20]);
});

test('a connection can be copied to itself', async () => {
  const { client, a } = await chain();
  void client.write(DATA);
  const [received, count] = await Promise.all([client.readExact(DATA.length), copy(a, a), client.end()]);
  expectBytes(received, DATA);
  expect(count).toBe(DATA.length);
});

test('while it waits, it is the one read that may', async () => {
  const { a, b } = await chain();
  const { promise, cancel } = cancellable((options) => copy(a, b, options));
  expect(await isPending(promise)).toBe(true);
  await expect(a.read()).rejects.toEqual(coded('ERR_BUSY'));
  await cancel();
});

test.each([
  ['the reader is aborted', 'ERR_CLOSED', ({ a, origin }) => (a.abort(), origin.readToEnd())],
  ['the writer is aborted', 'ERR_CLOSED', ({ b }) => b.abort()],
  ['the writer is ended', 'ERR_CLOSED', ({ b, origin }) => Promise.all([b.end(), origin.readToEnd()])],
  ['the source is reset', 'ECONNRESET', ({ client, origin }) => (client.abort(), origin.readToEnd())],
  ['the sink is reset', /ECONNRESET|EPIPE/, ({ origin }) => origin.abort()],
  ['a write deadline passes', 'ETIMEDOUT', ({ b }) => b.setWriteDeadline(new Date(Date.now() + 20))],
  ['a read deadline passes', 'ETIMEDOUT', ({ a, origin }) => (a.setReadDeadline(new Date(0)), origin.readToEnd())],
])('it rejects when %s', async (_, code, disturb) => {
  const links = await stalled();
  void disturb(links)?.catch(() => {});
  expect((await failureOf(links.promise)).code).toMatch(code);
});
