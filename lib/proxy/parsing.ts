import { codedError, peerFaults } from '../errors';
import type { Reading } from '../handles/reading';

/**
 * Parses the start of `input`, and keeps no view of it. A number says that the input is too short, and how long it has
 * to be before another try can get further.
 */
export type Parser<Value> = (input: Buffer) => Value | number;

export type Peekable = Pick<Reading<unknown>, 'peek' | 'readerBuffer'>;

export function peerError(code: string, message: string): Error {
  const error = codedError(code, message);
  peerFaults.add(error);
  return error;
}

/** Whether the input from `at` agrees with `signature`, as far as it goes. */
export function mayStartWith(input: Buffer, signature: Uint8Array, at: number = 0): boolean {
  return signature.every((byte, index) => (input[at + index] ?? byte) === byte);
}

/** Waits until `parse` has enough of the input, and consumes nothing. `what` starts the message of an error. */
export async function peekWith<Value>(
  reader: Peekable,
  parse: Parser<Value>,
  { what, limit, signal }: { what: string; limit: number; signal?: AbortSignal },
): Promise<Value> {
  for (let needed = 1; needed <= limit;) {
    const { length } = await reader.peek(needed, { signal, limit });
    const outcome = parse(reader.readerBuffer().subarray(0, limit));
    if (typeof outcome !== 'number') return outcome;
    if (length < needed)
      throw codedError('ERR_UNEXPECTED_EOF', `${what} is cut short: the input ended at byte ${length}`);
    needed = outcome;
  }
  throw codedError('ERR_LIMIT_EXCEEDED', `${what} is longer than the limit of ${limit} bytes`);
}

/** Takes big-endian fields from the front of a message that has arrived whole. */
export class Fields {
  private at = 0;

  constructor(
    private readonly bytes: Buffer,
    private readonly invalid: (why: string) => Error,
  ) {}

  get isEmpty(): boolean {
    return this.at === this.bytes.length;
  }

  take(count: number, name: string): Buffer {
    if (count > this.bytes.length - this.at) throw this.invalid(`there is no room for ${name}`);
    return this.bytes.subarray(this.at, (this.at += count));
  }

  integer(size: number, name: string): number {
    return this.take(size, name).readUIntBE(0, size);
  }

  /** A field that follows its own length, which takes `size` bytes. */
  sized(size: number, name: string): Buffer {
    return this.take(this.integer(size, name), name);
  }

  /** Like `sized`, for a field that holds others and is the last of its message. */
  list(size: number, name: string): Fields {
    const list = new Fields(this.sized(size, name), this.invalid);
    if (!this.isEmpty) throw this.invalid(`stray bytes follow ${name}`);
    return list;
  }
}
