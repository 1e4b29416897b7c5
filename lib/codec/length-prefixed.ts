import { limitError } from '../errors';
import { checkOptions, integer, limit, oneOf, toBytes } from '../validate';
import type { Codec } from './codec';

export interface LengthPrefixedOptions {
  /** The largest message in bytes, without its prefix, in either direction. Default 16 MiB. */
  limit?: number | undefined;
  /** The size of the prefix, from 1 to 8. Default 4. */
  prefixBytes?: number | undefined;
  /** The byte order of the prefix. Default `'big'`. */
  endian?: 'big' | 'little' | undefined;
}

/**
 * Messages of bytes, each behind an unsigned prefix that counts them. Strings are sent as UTF-8. A message past
 * the limit, or too long for the prefix, is `ERR_LIMIT_EXCEEDED`: on input, as soon as its prefix has arrived.
 */
export function lengthPrefixedCodec(options?: LengthPrefixedOptions): Codec<Buffer, string | Uint8Array> {
  checkOptions(options, { limit: limit(0), prefixBytes: integer(1, 8), endian: oneOf('big', 'little') });
  const prefixBytes = options?.prefixBytes ?? 4;
  const largest = Math.min(options?.limit ?? 16 << 20, 256 ** prefixBytes - 1, Number.MAX_SAFE_INTEGER - prefixBytes);
  const littleEndian = options?.endian === 'little';
  /** What a 1 is worth in each byte of the prefix. */
  const weights = Array.from({ length: prefixBytes }, (_, at) => 256 ** (littleEndian ? at : prefixBytes - 1 - at));

  function checked(length: number): number {
    if (length > largest) throw limitError(`A message of ${length} bytes is past`, largest);
    return length;
  }

  return {
    measure(bytes) {
      if (bytes.length < prefixBytes) return undefined;
      return prefixBytes + checked(weights.reduce((sum, weight, at) => sum + weight * bytes.readUInt8(at), 0));
    },
    decode: (frame) => frame.subarray(prefixBytes),
    encode(message) {
      const body = toBytes(message, 'The message');
      const length = checked(body.length);
      return [Buffer.from(weights.map((weight) => Math.floor(length / weight) % 256)), body];
    },
  };
}
