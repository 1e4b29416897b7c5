import zlib from 'node:zlib';

import { splitFrames } from '../../lib/http/zstd';
import { failureOf } from '../support/wait';
import { bodyOf, clientOf, startServer } from './support';

// Compressed, raw with a checksum, skippable, and of several blocks with runs among them.
const FRAMES = [
  '28b52ffd602c006d00003068656c6c6f20010023514b11',
  '28b52ffd0400290000776f726c64ef51ee66',
  '5a2a4d1802000000abcd',
  '28b52ffda0e09304005400001078780100fbff39c00202001078039f0478',
].map((hex) => Buffer.from(hex, 'hex'));
const ALL = Buffer.concat(FRAMES);
const TEXT = `${'hello '.repeat(50)}world${'x'.repeat(300_000)}`;
const ENDS = FRAMES.map((_frame, at) => Buffer.concat(FRAMES.slice(0, at + 1)).length);

/** The offsets at which the pieces that come out end. */
async function endsOf(...pieces) {
  const ends = [];
  for await (const piece of splitFrames(pieces)) ends.push((ends.at(-1) ?? 0) + piece.length);
  return ends;
}

test('frames are told apart wherever the input is cut', async () => {
  for (let at = 1; at < ALL.length; at++) {
    const expected = [...new Set([...ENDS, at])].sort((a, b) => a - b);
    expect(await endsOf(ALL.subarray(0, at), ALL.subarray(at))).toEqual(expected);
  }
  expect(await endsOf(...[...ALL].map((byte) => Buffer.of(byte)))).toHaveLength(ALL.length);
});

test('input that stops inside a frame, or goes on with something else, is an error', async () => {
  const inputs = [...ALL.keys()].filter((at) => at > 0 && !ENDS.includes(at)).map((at) => ALL.subarray(0, at));
  for (const input of [...inputs, Buffer.concat([ALL, Buffer.from('junk')])]) {
    expect(await failureOf(endsOf(input))).toMatchObject({ code: 'ERR_HTTP_MALFORMED' });
  }
});

if ('createZstdDecompress' in zlib) {
  test('a body of several frames is read whole, and a cut one is an error', async () => {
    expect(await (await bodyOf({ 'Content-Encoding': 'zstd' }, ALL)).text()).toBe(TEXT);
    const cut = await bodyOf({ 'Content-Encoding': 'zstd' }, ALL.subarray(0, -1));
    expect(await failureOf(cut.text())).toMatchObject({ code: 'ERR_HTTP_MALFORMED' });
  });

  test('a response can be compressed with it', async () => {
    const client = await clientOf(await startServer(() => ({ body: ['a', 'b'], compress: 'zstd' })));
    expect(String(zlib.zstdDecompressSync(await (await client.request()).body.raw().bytes()))).toBe('ab');
  });
} else {
  test('where Node lacks zstd, it is an unknown coding', async () => {
    const body = await bodyOf({ 'Content-Encoding': 'zstd' }, ALL);
    expect(await failureOf(body.text())).toMatchObject({ code: 'ERR_HTTP_UNSUPPORTED' });
  });
}
