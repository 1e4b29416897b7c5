import { waitRules, type WaitOptions } from '../cancel';
import { WAIT, type Reader } from '../core/reader';
import { codedError } from '../errors';
import type { Reading } from '../handles/reading';
import { refuse, type Writing } from '../handles/writing';
import { checkInteger } from '../validate';
import type { Decoder, Encoder } from './codec';

/** A step of the reader. The message is boxed, since a decoder may give null. */
function nextFrame<In>(reader: Reader, decoder: Decoder<In>): [In] | null | typeof WAIT {
  const { available, ring } = reader;
  const length = available === 0 ? undefined : decoder.measure(ring.view(available), reader.scanned);
  if (length === undefined) {
    reader.ruleOut(available);
  } else {
    checkInteger(length, "The length from the codec's measure()", 1, Number.MAX_SAFE_INTEGER);
    if (length <= reader.available) {
      const message = decoder.decode(ring.copy(length), reader.position);
      // The decoder may have closed the connection.
      if (!reader.dropsInput) reader.consume(length);
      return [message];
    }
  }
  if (!reader.exhausted()) return WAIT;
  if (available === 0) return null;
  throw codedError('ERR_UNEXPECTED_EOF', `The input ended ${available} bytes into a frame`);
}

export function receive<In>(source: Reading<unknown>, decoder: Decoder<In>, options?: WaitOptions): Promise<In | null> {
  return source.perform(nextFrame<In>, decoder, options, waitRules).then((boxed) => boxed && boxed[0]);
}

export async function* receiveAll<In>(source: Reading<unknown>, decoder: Decoder<In>): AsyncIterableIterator<In> {
  const next = (): Promise<[In] | null> => source.perform(nextFrame<In>, decoder, undefined, waitRules);
  for await (const [message] of source.iterate(next)) yield message;
}

export function send<Out>(
  sink: Writing<unknown>,
  encoder: Encoder<Out>,
  message: Out,
  options?: WaitOptions,
): Promise<void> {
  try {
    return sink.write(encoder.encode(message), options);
  } catch (error) {
    return refuse(sink, error);
  }
}
