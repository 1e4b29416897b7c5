import { RESOLVED, signalOf, waitRules, type WaitOptions } from '../cancel';
import type { Channel } from '../core/channel';
import { WAIT, type Reader } from '../core/reader';
import type { Flow } from '../drivers/driver';
import { Handle } from '../handles/handle';
import { Reading } from '../handles/reading';
import type { Writing } from '../handles/writing';
import { withMethods } from '../validate';

type Sink = Pick<Writing<unknown>, 'write' | 'flush'>;

const checkReader = withMethods('a reader', 'fillBuf', 'consume');
const checkWriter = withMethods('a writer', 'write', 'flush');

/** Less than this is one read and one write, which cost less than starting a flow. */
const MIN_FLOW = 32 << 10;

function lengthLeft({ loanEnd, position }: Reader): number {
  return (loanEnd ?? Infinity) - position;
}

function suitsFlow({ reader, driver }: Channel, sink: Channel): boolean {
  const bothCan = driver.startFlow !== undefined && sink.driver.startFlow !== undefined;
  // Only calls are held to a write deadline, and a flow makes none.
  return bothCan && reader.ring.length === 0 && lengthLeft(reader) >= MIN_FLOW && sink.sender.deadline === undefined;
}

/**
 * Lets the drivers move bytes for as long as they can, and returns the count. Meanwhile this is the reader's waiting
 * read, so that whatever stops or refuses a read does the same here.
 */
async function forward(from: Reading<unknown>, to: Sink & Handle<unknown>, options?: WaitOptions): Promise<number> {
  const { reader, driver } = from.channel;
  const sink = to.channel;
  let flow: Flow | undefined;
  let total: number | undefined;
  const onStopped = (count: number): void => {
    total = count;
    reader.passOver(count);
    void RESOLVED.then(() => reader.waiting && reader.resume());
  };
  const untilStopped = (): undefined | typeof WAIT => {
    const isNext = sink.sender.idle && sink.writer.queuedBytes === 0 && (to.role === 'loan' || !sink.writer.isLent);
    if (flow === undefined && isNext && sink.state.acceptsWrites && suitsFlow(from.channel, sink)) {
      flow = driver.startFlow?.(sink.driver, lengthLeft(reader), { onStopped });
    }
    return flow === undefined || total !== undefined || reader.dropsInput ? undefined : WAIT;
  };
  await to.flush(options);
  try {
    await from.perform(untilStopped, undefined, options, waitRules);
  } finally {
    flow?.stop();
  }
  return total ?? 0;
}

/**
 * Copies until `reader` ends, flushes, and returns the count. It closes nothing. Between native sockets the bytes stay
 * in the addon. It rejects as either side's calls do. Bytes are consumed only once they are written, so cancelling
 * loses none; like any write, one that is cancelled when partly sent aborts the writer.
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
  for (;;) {
    if (reader instanceof Reading && writer instanceof Handle && suitsFlow(reader.channel, writer.channel)) {
      total += await forward(reader, writer, options);
    }
    const view = await reader.fillBuf(options);
    const { length } = view;
    if (length === 0) break;
    await writer.write(view, options);
    reader.consume(length);
    total += length;
  }
  await writer.flush(options);
  return total;
}
