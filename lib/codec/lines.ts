import { constants } from 'node:buffer';

import { decodeLine, LF } from '../bytes/lines';
import { limitError, rangeError } from '../errors';
import { checkOptions, limit, mustBe, oneOf } from '../validate';
import type { Codec } from './codec';

export interface LineCodecOptions {
  /** The longest line in bytes, its ending included, in either direction. Default 1 MiB. */
  limit?: number | undefined;
  /** Default `'utf8'`, which is checked on input. */
  encoding?: 'utf8' | 'latin1' | undefined;
  /** What ends the lines that are sent. Input may have either. Default `'\n'`. */
  ending?: '\n' | '\r\n' | undefined;
}

/**
 * Lines of text, read as `readLine` reads them, except that an unterminated last line is `ERR_UNEXPECTED_EOF`. A
 * line past the limit is `ERR_LIMIT_EXCEEDED`: on input, without waiting for its end. Sending text that would not
 * arrive as it was sent, such as text with a line break in it, is a `RangeError`.
 */
export function lineCodec(options?: LineCodecOptions): Codec<string> {
  checkOptions(options, { limit: limit(1), encoding: oneOf('utf8', 'latin1'), ending: oneOf('\n', '\r\n') });
  const { encoding = 'utf8', ending = '\n' } = options ?? {};
  const longest = Math.min(options?.limit ?? 1 << 20, constants.MAX_STRING_LENGTH);

  return {
    measure(bytes, seen) {
      const length = bytes.indexOf(LF, seen) + 1;
      if ((length > 0 ? length : bytes.length) > longest) throw limitError('No line ending came within', longest);
      return length > 0 ? length : undefined;
    },
    decode: (frame, position) => decodeLine(frame, 0, frame.length, encoding, position),
    encode(line) {
      if (typeof line !== 'string') throw mustBe('The line', 'a string', line);
      if (line.includes('\n') || (ending === '\n' && line.endsWith('\r'))) {
        throw rangeError('The line has a line ending in it; the codec adds its own');
      }
      // Node would keep only the low byte of each, and that of U+010A is a line feed.
      if (encoding === 'latin1' && /[\u0100-\uffff]/.test(line)) throw rangeError('The line is not all Latin-1');
      const text = line + ending;
      const size = Buffer.byteLength(text, encoding);
      if (size > longest) throw limitError(`A line of ${size} bytes is past`, longest);
      return encoding === 'utf8' ? text : Buffer.from(text, encoding);
    },
  };
}
