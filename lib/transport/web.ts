import type { ReadableStream, WritableStream } from 'node:stream/web';

import { Deferred } from '../cancel';
import { asFailure, ignore, typeError } from '../errors';
import { withMethods } from '../validate';
import { MessageTransport } from './messages';
import type { Transport } from './transport';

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

  let ending: Promise<void> | undefined;
  const end = (): Promise<void> => (ending ??= writer.close());
  const transport = new MessageTransport({ next: () => reader.read() } as AsyncIterator<Uint8Array>, {
    send: (message) => writer.write(message),
    end,
    async close() {
      // In this order, because cancelling may destroy what both streams share.
      await end();
      await reader.cancel();
    },
    abort: (reason) => Promise.all([writer.abort(reason), reader.cancel(reason)]),
  });

  const failure = new Deferred<unknown>();
  reader.closed.catch((error: unknown) => failure.resolve(asFailure(error)));
  writer.closed.catch(ignore);
  return Object.assign(transport, { closed: failure.promise });
}
