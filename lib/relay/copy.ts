import { signalOf, type WaitOptions } from '../cancel';
import type { Reading } from '../handles/reading';
import type { Writing } from '../handles/writing';
import { withMethods } from '../validate';

const checkReader = withMethods('a reader', 'fillBuf', 'consume');
const checkWriter = withMethods('a writer', 'write', 'flush');

/**
 * Copies until `reader` ends, flushes, and returns the count. It closes nothing. It rejects as either side's calls
 * do. Bytes are consumed only once they are written, so cancelling loses none; like any write, one that is
 * cancelled when partly sent aborts the writer.
 */
export async function copy(
  reader: Pick<Reading<unknown>, 'fillBuf' | 'consume'>,
  writer: Pick<Writing<unknown>, 'write' | 'flush'>,
  options?: WaitOptions,
): Promise<number> {
  checkReader(reader, 'The source');
  checkWriter(writer, 'The destination');
  signalOf(options);
  let total = 0;
  for (let view; (view = await reader.fillBuf(options)).length > 0;) {
    const { length } = view;
    await writer.write(view, options);
    reader.consume(length);
    total += length;
  }
  await writer.flush(options);
  return total;
}
