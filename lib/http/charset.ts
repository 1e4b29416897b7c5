import { TextDecoder } from 'node:util';

import { rangeError } from '../errors';
import { mustBe, show, type Rule } from '../validate';
import { HttpError, unsupported } from './errors';

/** UTF-32LE comes first, because its mark starts with that of UTF-16LE. */
const BYTE_ORDER_MARKS: readonly (readonly [string, readonly number[]])[] = [
  ['utf-8', [0xef, 0xbb, 0xbf]],
  ['utf-32le', [0xff, 0xfe, 0, 0]],
  ['utf-32be', [0, 0, 0xfe, 0xff]],
  ['utf-16le', [0xff, 0xfe]],
  ['utf-16be', [0xfe, 0xff]],
];

/** Throws if the bytes are not valid. */
type Decode = (bytes: Buffer) => string;

function decodeUtf32(bytes: Buffer, littleEndian: boolean): string {
  const utf16 = Buffer.allocUnsafe(bytes.length);
  let length = 0;
  for (let at = 0; at < bytes.length; at += 4) {
    const point = littleEndian ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
    if (point >= 0xd800 && point <= 0xdfff) throw rangeError('A surrogate is not a character');
    if (point > 0xffff) length += utf16.write(String.fromCodePoint(point), length, 'utf16le');
    else length = utf16.writeUInt16LE(point, length);
  }
  return utf16.toString('utf16le', 0, length);
}

function decoderFor(charset: string): Decode | undefined {
  if (/^utf-32(?:[bl]e)?$/i.test(charset)) return (bytes) => decodeUtf32(bytes, /le$/i.test(charset));
  try {
    const decoder = new TextDecoder(charset, { fatal: true, ignoreBOM: true });
    if (decoder.encoding !== 'windows-1252') return (bytes) => decoder.decode(bytes);
    // In one call Node 20 takes a shortcut that reads windows-1252 as ISO 8859-1. As a stream it does not.
    return (bytes) => decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    return undefined;
  }
}

export const knownCharset: Rule = (value, name) => {
  if (typeof value !== 'string') throw mustBe(name, 'a string', value);
  if (decoderFor(value) === undefined) throw rangeError(`${name} must be a known charset, not ${show(value)}`);
};

/** Decodes by the byte-order mark, else by `declared`, else as UTF-8. Nothing is guessed or replaced. */
export function decodeText(bytes: Buffer, declared: string | undefined): string {
  if (bytes.length === 0) return '';
  const [marked, mark] = BYTE_ORDER_MARKS.find(([, start]) => start.every((byte, at) => bytes[at] === byte)) ?? [];
  const charset = marked ?? declared ?? 'utf-8';
  const decode = decoderFor(charset);
  if (decode === undefined) throw unsupported(415, `The charset ${show(charset)} is not supported`);
  try {
    return decode(bytes.subarray(mark?.length));
  } catch (cause) {
    const advice = (marked ?? declared) === undefined ? ', and Content-Type names no other charset' : '';
    throw new HttpError('ERR_HTTP_INVALID_TEXT', 400, `The text is not valid ${charset}${advice}`, { cause });
  }
}
