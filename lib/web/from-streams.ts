import type { ReadableStream, WritableStream } from 'node:stream/web';

import { Deferred } from '../cancel';
import { asFailure, ignore, systemError, typeError } from '../errors';
import { fromMessages } from '../transport/messages';
import type { Transport } from '../transport/transport';
import { withMethods } from '../validate';

/** The two directions of a byte stream, as WHATWG streams. */
export interface WebStreams {
  readable: ReadableStream<Uint8Array>;
  writable: WritableStream<Uint8Array>;
}

/**
 * A transport over WHATWG streams, which it locks. Ending closes the writable; closing also cancels the readable;
 * aborting aborts the one and cancels the other, with the reason.
 */
export function fromWebStreams(streams: WebStreams): Transport {
  const given = streams as Partial<WebStreams> | undefined;
  withMethods('a ReadableStream', 'getReader')(given?.readable, 'The readable');
  withMethods('a WritableStream', 'getWriter')(given?.writable, 'The writable');
  const { readable, writable } = streams;
  if (readable.locked || writable.locked) throw typeError('The streams must not be locked to a reader or a writer');
  const reader = readable.getReader();
  const writer = writable.getWriter();

  // A peer that cancels its side without a reason has only stopped reading, as a socket does when it closes.
  const outputFailure = writer.closed.then(ignore, (error: unknown) => error);
  const failure = new Deferred<unknown>();
  reader.closed.catch((error: unknown) => failure.resolve(asFailure(error)));
  void outputFailure.then((error) => error === undefined || failure.resolve(error));

  async function end(): Promise<void> {
    writer.close().catch(ignore);
    const error = await outputFailure;
    if (error !== undefined) throw error;
  }

  const source = { next: () => reader.read() } as AsyncIterator<Uint8Array>;
  return fromMessages(
    { [Symbol.asyncIterator]: () => source },
    {
      closed: failure.promise,
      send: (message) =>
        writer.write(message).catch((error: unknown) => Promise.reject(error ?? systemError('EPIPE', 'write'))),
      end,
      // In this order, because cancelling may destroy what both streams share.
      close: () => end().then(() => reader.cancel()),
      abort: (reason) => Promise.all([writer.abort(reason), reader.cancel(reason)]),
    },
  );
}
