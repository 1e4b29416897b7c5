import { TextDecoder } from 'node:util';

import type iconv from 'iconv-lite';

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

/** The charsets that Node's `TextDecoder` lacks or reads otherwise than browsers, with their names in iconv-lite. */
const ICONV_NAMES = new Map([
  ['big5', 'big5hkscs'],
  ['euc-jp', 'eucjp'],
  ['euc-kr', 'cp949'],
  ['ibm866', 'cp866'],
  ['iso-8859-16', 'iso885916'],
  ['koi8-u', 'koi8ru'],
  ['shift_jis', 'shiftjis'],
  ['windows-874', 'windows874'],
  ['windows-1253', 'windows1253'],
  ['windows-1255', 'windows1255'],
]);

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

function decodeWithIconv(bytes: Buffer, name: string): string {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- Most programs never need it.
  const text = (require('iconv-lite') as typeof iconv).decode(bytes, name);
  // None of these charsets has the replacement character itself.
  if (text.includes('\ufffd')) throw rangeError('Some bytes stand for no character');
  return text;
}

/** The name that the Encoding Standard gives to `label`; undefined if Node does not know it. */
function standardName(label: string): string | undefined {
  try {
    return new TextDecoder(label).encoding;
  } catch {
    return undefined;
  }
}

function decoderFor(charset: string): Decode | undefined {
  if (/^utf-32(?:[bl]e)?$/i.test(charset)) return (bytes) => decodeUtf32(bytes, /le$/i.test(charset));
  const name = standardName(charset);
  const iconvName = ICONV_NAMES.get(name ?? charset.toLowerCase());
  if (iconvName !== undefined) return (bytes) => decodeWithIconv(bytes, iconvName);
  if (name === undefined) return undefined;
  // Browsers read GBK as its superset.
  const decoder = new TextDecoder(name === 'gbk' ? 'gb18030' : name, { fatal: true, ignoreBOM: true });
  if (name !== 'windows-1252') return (bytes) => decoder.decode(bytes);
  // In one call Node 20 takes a shortcut that reads windows-1252 as ISO 8859-1. As a stream it does not.
  return (bytes) => decoder.decode(bytes, { stream: true }) + decoder.decode();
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
