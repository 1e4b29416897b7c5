import { ReadableStream, WritableStream } from 'node:stream/web';

import { onAbort } from '../cancel';
import { closedError } from '../errors';
import { checkDuplexer, type BufDuplexer } from '../handles/duplexer';
import type { WebStreams } from './from-streams';

/**
 * A connection as WHATWG streams; the readable is a byte stream, so it takes BYOB readers. Closing the writable is
 * `end()` and cancelling the readable is `shutdown('read')`; the second of the two closes the connection. Aborting
 * the writable, or cancelling the readable with a reason, aborts it.
 */
export function toWebStreams(conn: BufDuplexer): WebStreams {
  checkDuplexer(conn);
  let openDirections = 2;
  async function finish(direction: 'read' | 'write'): Promise<void> {
    await conn.shutdown(direction);
    if (--openDirections === 0) await conn.close();
  }

  // A stream that has failed takes no more calls, so nothing else could release the connection. One that has failed
  // too is spared, to keep its input readable.
  function abortAndRethrow(error: unknown): never {
    if (conn.channel.error === undefined && !conn.channel.closedByOwner) conn.abort(error);
    throw error;
  }

  const readable = new ReadableStream({
    type: 'bytes',
    async pull(controller) {
      // A copy, since a byte stream takes a chunk's whole memory away.
      const chunk = new Uint8Array(await conn.fillBuf().catch(abortAndRethrow));
      if (chunk.length > 0) {
        conn.consume(chunk.length);
        controller.enqueue(chunk);
      } else {
        controller.close();
        (controller.byobRequest as { respond(count: number): void } | undefined)?.respond(0);
      }
    },
    cancel: (reason: unknown) => (reason === undefined ? finish('read') : conn.abort(reason)),
  });

  const writable = new WritableStream<Uint8Array>({
    start(controller) {
      // A sink's own `abort` is called only after the write under way, which a silent peer can hold up for ever.
      onAbort((controller as { signal?: AbortSignal }).signal, (reason) => conn.abort(reason));
      void conn.closed.then((error) => controller.error(error ?? closedError()));
    },
    // A web stream has no flush, so each write is one.
    write: (chunk) =>
      conn
        .write(chunk)
        .then(() => conn.flush())
        .catch(abortAndRethrow),
    close: () => finish('write').catch(abortAndRethrow),
  });

  return { readable, writable };
}
