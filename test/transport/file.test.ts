import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';

import { BufDuplexer, BufReader, BufWriter, fromFile, Lease } from 'bufduplex';

import { cancellable, coded, expectBytes, noise } from '../conformance/support';
import { afterTest } from '../support/cleanup';
import { ROOT, scratchDirectory } from '../support/peers';
import { failureOf, until } from '../support/wait';
import { readText, writeText } from './text';

const scratchPath = () => join(scratchDirectory(), 'file');

async function opened(path, flags) {
  const file = await open(path, flags);
  afterTest(() => file.close());
  return file;
}

test('an aligned BufWriter keeps full writes aligned after an early flush', async () => {
  const data = noise(30_000);
  /** The size of the file after each write to it. */
  async function sizesWith(options) {
    const path = scratchPath();
    const file = await opened(path, 'w');
    const sizes = [];
    const writev = file.writev.bind(file);
    file.writev = (chunks) => writev(chunks).finally(() => sizes.push(readFileSync(path).length));
    const writer = new BufWriter(fromFile(file), { writerCapacity: 4096, ...options });
    await writer.write(data.subarray(0, 100));
    await writer.flush();
    for (let at = 100; at < 9100; at += 1000) await writer.write(data.subarray(at, at + 1000));
    await writer.write(data.subarray(9100));
    await writer.close();
    expectBytes(readFileSync(path), data);
    return sizes;
  }
  expect(await sizesWith({ aligned: true })).toEqual([100, 4096, 2 * 4096, 7 * 4096, 30_000]);
  expect((await sizesWith({ autoFlush: false })).filter((size) => size % 4096 === 0)).toEqual([]);
});

test.each([
  ['in the ring', 4096, [700, 700]],
  ['that bypass the ring', 16, [5, 2000]],
  ['that wait in line', 600, [500, 500, 500, 500, 3]],
])(
  'when the file can grow no more, intoParts gives exactly the unwritten bytes of writes %s',
  (_name, capacity, sizes) => {
    const path = scratchPath();
    const script = `
    const { BufWriter, fromFile } = require('bufduplex');
    const data = fs.readFileSync(0);
    fs.promises.open(${JSON.stringify(path)}, 'w').then(async (file) => {
      const writer = new BufWriter(fromFile(file), { writerCapacity: ${capacity}, aligned: true });
      let at = 0;
      for (const size of [${sizes}]) writer.write(data.subarray(at, (at += size)));
      const { code } = await writer.intoInner().catch((error) => error);
      const { inner, unwritten } = writer.intoParts();
      console.log(JSON.stringify({ code, open: file.fd >= 0, unwritten: unwritten.toString('hex') }));
      await inner.close();
    });`;
    const input = noise(sizes.reduce((sum, size) => sum + size));
    // The limit counts blocks of 512 bytes.
    const output = execFileSync('sh', ['-c', 'ulimit -f 2 && exec "$@"', 'sh', process.execPath, '-e', script], {
      cwd: ROOT,
      input,
    });
    expectBytes(readFileSync(path), input.subarray(0, 1024));
    expect(JSON.parse(output)).toEqual({ code: 'EFBIG', open: true, unwritten: input.toString('hex', 1024) });
  },
);

test('a read that is cancelled while the thread pool blocks loses nothing, and leaves its target alone', async () => {
  const path = scratchPath();
  execFileSync('mkfifo', [path]);
  const [input, output] = await Promise.all([opened(path, 'r'), opened(path, 'w')]);
  const transport = fromFile(input);
  const target = Buffer.alloc(8);
  await cancellable((options) => transport.readInto(target, options)).cancel();
  await output.write('late');
  expect([await readText(transport, 3), await readText(transport)]).toEqual(['lat', 'e']);
  expect(target).toEqual(Buffer.alloc(8));

  const read = failureOf(readText(transport));
  transport.abort('reason');
  expect(await read).toBe('reason');
  await output.close();
});

describe.each([BufDuplexer, BufReader, BufWriter])('through %p', (Buffered) => {
  test.each([
    ['close', (handle) => handle.close()],
    ['abort', (handle) => handle.abort()],
    ['poisoning', (handle) => new Lease(handle).tryAcquire().poison()],
  ])('%s closes the file', async (_name, end) => {
    const file = await opened(scratchPath(), 'w+');
    await end(new Buffered(fromFile(file)));
    await until(() => file.fd === -1);
    await expect(file.stat()).rejects.toEqual(coded('EBADF'));
  });
});

test('reads and writes share the position, and ending both directions closes the file', async () => {
  const path = scratchPath();
  writeFileSync(path, 'old\n');
  const file = await opened(path, 'r+');
  const conn = new BufDuplexer(fromFile(file));
  expect(String(await conn.readToEnd())).toBe('old\n');
  await conn.write('new\n');
  await conn.end();
  expect([await conn.closed, file.fd, readFileSync(path, 'utf8')]).toEqual([undefined, -1, 'old\nnew\n']);
  await expect(writeText(conn.inner, 'x')).rejects.toEqual(coded('ERR_CLOSED'));
});

test("the system's errors come through", async () => {
  const directory = new BufReader(fromFile(await opened(scratchDirectory(), 'r')));
  await expect(directory.read()).rejects.toEqual(coded('EISDIR'));
  const readOnly = new BufWriter(fromFile(await opened(__filename, 'r')));
  await readOnly.write('x');
  await expect(readOnly.close()).rejects.toEqual(coded('EBADF'));
});

test('a path or a number is refused', () => {
  for (const wrong of ['file.txt', 0]) expect(() => fromFile(wrong)).toThrow('The file must be a FileHandle');
});
