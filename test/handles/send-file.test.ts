import { execFileSync } from 'node:child_process';
import { fstatSync, readdirSync, statSync, truncateSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pathToFileURL } from 'node:url';

import { opened } from '../conformance/pairs';
import { EVERY_KIND } from '../conformance/every-kind';
import { cancellable, coded, expectBytes, noise } from '../conformance/support';
import { LINUX_BUILD } from '../process/child';
import { afterTest } from '../support/cleanup';
import { scratchFile } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';

/** More than any kind of connection buffers. */
const DATA = noise(2 << 20);

/** A file that nobody may hold open after the test. */
function fileOf(bytes) {
  const path = scratchFile(bytes);
  afterTest(() => until(() => timesOpen(path) === 0));
  return path;
}

function timesOpen(path) {
  const { ino, dev } = statSync(path);
  return readdirSync('/dev/fd').filter((fd) => {
    try {
      const stats = fstatSync(Number(fd));
      return stats.ino === ino && stats.dev === dev;
    } catch {
      return false;
    }
  }).length;
}

describe.each(Object.entries(EVERY_KIND))('over %s', (_, kind) => {
  test('files and writes leave in call order, awaited or not, and a close waits for them', async () => {
    const { conn, peer } = await opened(kind);
    const path = fileOf(DATA);
    void conn.write('<');
    const counts = [conn.sendFile(path), conn.sendFile(pathToFileURL(path), { offset: 5, length: 7 })];
    void conn.write('|');
    counts.push(conn.sendFile(path, { offset: DATA.length - 3 }), conn.sendFile(path, { offset: DATA.length }));
    const closing = conn.close();
    const parts = [Buffer.from('<'), DATA, DATA.subarray(5, 12), Buffer.from('|'), DATA.subarray(-3)];
    expectBytes(await peer.readToEnd(), Buffer.concat(parts));
    expect(await Promise.all(counts)).toEqual([DATA.length, 7, 3, 0]);
    await Promise.all([peer.close(), closing]);
  });

  test('a handle stays open, at its position, also with a ring of one byte', async () => {
    const { conn, peer } = await opened(kind, { writerCapacity: 1 });
    await using handle = await open(fileOf('0123456789'));
    await handle.read(Buffer.alloc(2));
    expect(await conn.sendFile(handle, { offset: 1 })).toBe(9);
    expect(String(await peer.readExact(9))).toBe('123456789');
    expect(await handle.readFile('utf8')).toBe('23456789');
  });

  test.each([
    ['the file shrinks', 'ERR_UNEXPECTED_EOF', (path) => truncateSync(path, DATA.length - 1000)],
    ['the handle is closed', 'ERR_CLOSED', (_, handle) => handle.close()],
  ])('if %s on the way, the peer does not get a clean end', async (_, code, spoil) => {
    const { conn, peer } = await opened(kind);
    const path = fileOf(DATA);
    await using handle = await open(path);
    const sending = failureOf(conn.sendFile(handle));
    await peer.readExact(1);
    await spoil(path, handle);
    await expect(peer.readToEnd()).rejects.toEqual(coded('ECONNRESET'));
    expect([await sending, await conn.closed]).toEqual([coded(code), coded(code)]);
  });

  test('cancelling withdraws a file that waits, and aborts the connection if it is partly sent', async () => {
    const { conn, peer } = await opened(kind);
    const path = fileOf(DATA);
    const [first, second, third] = [0, 1, 2].map((offset) => cancellable((o) => conn.sendFile(path, { ...o, offset })));
    await second.cancel();
    expectBytes(await peer.readExact(DATA.length + 9), Buffer.concat([DATA, DATA.subarray(2, 11)]));
    expect(await first.promise).toBe(DATA.length);
    await third.cancel();
    await expect(peer.readToEnd()).rejects.toEqual(coded('ECONNRESET'));
  });

  test('a reset rejects it, and the close', async () => {
    const { conn, peer } = await opened(kind);
    const sending = failureOf(conn.sendFile(fileOf(DATA)));
    await peer.readExact(1);
    peer.abort();
    expect((await sending).code).toMatch(/^(ECONNRESET|EPIPE)$/);
    await expect(conn.close()).rejects.toBe(await sending);
  });
});

describe('over TCP', () => {
  const pair = (options) => opened(EVERY_KIND.TCP, options);

  test('on Linux, the file is not read into the process', async () => {
    const { conn, peer } = await pair();
    await using handle = await open(fileOf(DATA));
    const read = jest.spyOn(handle, 'read');
    expectBytes((await Promise.all([peer.readExact(DATA.length), conn.sendFile(handle)]))[0], DATA);
    expect(read.mock.calls.length === 0).toBe(LINUX_BUILD);
  });

  test('a file that cannot be sent costs the connection nothing', async () => {
    const { conn, peer } = await pair();
    const path = fileOf('12345');
    execFileSync('mkfifo', [`${path}.fifo`]);
    for (const [args, code, message] of [
      [[`${path}.missing`], 'ENOENT', 'file.missing'],
      [[dirname(path)], 'ERR_INVALID_ARG_TYPE', 'regular file'],
      [[`${path}.fifo`], 'ERR_INVALID_ARG_TYPE', 'regular file'],
      [[path, { length: 6 }], 'ERR_UNEXPECTED_EOF', 'ends at byte 5'],
      [[path, { offset: 6 }], 'ERR_UNEXPECTED_EOF', 'ends at byte 5'],
      [[path, { offset: -1 }], 'ERR_OUT_OF_RANGE', '"offset"'],
      [[path, { start: 1 }], 'ERR_INVALID_ARG_TYPE', '"start"'],
      [[3], 'ERR_INVALID_ARG_TYPE', 'a path or a FileHandle'],
      [[null], 'ERR_INVALID_ARG_TYPE', 'a path or a FileHandle'],
    ]) {
      expect(await failureOf(conn.sendFile(...args))).toMatchObject({
        code,
        message: expect.stringContaining(message),
      });
    }
    await using writeOnly = await open(path, 'a');
    await expect(conn.sendFile(writeOnly)).rejects.toEqual(coded('EBADF'));
    await conn.sendFile(path);
    await conn.end();
    expect(String(await peer.readToEnd())).toBe('12345');
    expect(conn.inner.bytesWritten).toBe(5);
    await expect(conn.sendFile(path)).rejects.toEqual(coded('ERR_CLOSED'));
  });

  test('a failure that nobody awaited is reported by the next call', async () => {
    const { conn } = await pair();
    void conn.sendFile(`${fileOf('')}.missing`);
    await expect(conn.flush()).rejects.toEqual(coded('ENOENT'));
  });

  test.each(['write', 'close'])('a %s that waits behind a failure that nobody awaited leaves no gap', async (next) => {
    const { conn, peer } = await pair();
    void conn.write(DATA);
    void conn.sendFile(`${fileOf('')}.missing`);
    const waiting = failureOf(next === 'write' ? conn.write('after') : conn.close());
    await expect(peer.readToEnd()).rejects.toEqual(coded('ECONNRESET'));
    expect(await waiting).toEqual(coded('ENOENT'));
  });

  test('calls that wait hold no descriptor, and an abort closes the one that is open', async () => {
    const { conn } = await pair();
    const path = fileOf(DATA);
    const calls = Array.from({ length: 20 }, () => failureOf(conn.sendFile(path)));
    expect(timesOpen(path)).toBe(1);
    expect(() => conn.intoParts()).toThrow(coded('ERR_BUSY'));
    conn.abort('enough');
    expect(new Set(await Promise.all(calls))).toEqual(new Set(['enough']));
  });

  test('it waits for a loan, even through a close, and works on one', async () => {
    const { conn, peer } = await pair();
    const path = fileOf('12345');
    const loan = await conn.lendWriter();
    const sending = conn.sendFile(path, { offset: 2 });
    const closing = conn.close();
    expect(await isPending(sending)).toBe(true);
    await loan.sendFile(path, { length: 2 });
    await loan.finish();
    expect(String(await peer.readToEnd())).toBe('12345');
    await Promise.all([peer.close(), closing, sending]);
  });

  test.each([
    ['a write deadline', (conn) => (conn.setWriteDeadline(new Date(Date.now() + 50)), conn.closed)],
    ['closeTimeout', (conn) => failureOf(conn.close())],
  ])('%s ends it when the peer does not read', async (_, limit) => {
    const { conn } = await pair({ closeTimeout: 50 });
    const sending = failureOf(conn.sendFile(fileOf(DATA)));
    await until(() => conn.inner.bytesWritten > 0);
    expect([await limit(conn), await sending]).toEqual([coded('ETIMEDOUT'), coded('ETIMEDOUT')]);
  });
});
