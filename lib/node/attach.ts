import type { Server as NetServer } from 'node:net';

import { closeRules, serve, serveRules, type ServeOptions, type Server } from '../socket/server';
import { nextTick } from '../time/callbacks';
import { checkOptions } from '../validate';
import { fillAddressInfo } from './addresses';
import { followHandle, isBunServer } from './bun-server';
import { checkIdle, checkServer, Feed, type ListeningHandle, type NodeServer } from './feed';

/** Options of `attach`: those of `serve`, with a default `writerCapacity` of 128 KiB. */
export type AttachOptions = ServeOptions;

/** Makes `server` listen on `ours`, and closing either close both. */
function join(server: NodeServer, ours: Server, feed: Feed): void {
  const close = ours.close.bind(ours);
  const { address } = ours;
  const handle: ListeningHandle = {
    close: () => feed.close(),
    ref: () => ours.ref(),
    unref: () => ours.unref(),
  };
  if (address.path === undefined) handle.getsockname = (out) => fillAddressInfo(out, address);
  server._handle = handle;
  server._pipeName = address.path;
  if (isBunServer(server)) followHandle(server);
  if (server._unref) ours.unref();

  ours.close = async (options) => {
    checkOptions(options, closeRules);
    // This also closes the idle keep-alive connections, which would otherwise use up the grace.
    if (server._handle === handle) server.close();
    return close(options);
  };
}

/** As in Node it comes in a tick, where what a listener throws is an uncaught exception. */
function emitListening(server: NetServer): Promise<void> {
  return new Promise((resolve) => {
    nextTick(() => {
      resolve();
      if (server.listening) server.emit('listening');
    });
  });
}

/**
 * Use it in place of `server.listen()`: feeds an `http.Server`, `https.Server`, `tls.Server` or `net.Server` from our
 * listener, and returns our `Server`. The Node server emits `'listening'`, keeps its own timeouts and limits, and
 * its `address()`, `close()`, `ref()` and `unref()` work. Closing either server closes both: Node's `close()` waits
 * for its connections as always, and ours aborts those that outlast its `grace`.
 *
 * Rejects as `serve` does, or with `ERR_SERVER_ALREADY_LISTEN`. A failed or cancelled call leaves `server` as it was.
 */
export async function attach(server: NetServer, options: AttachOptions): Promise<Server> {
  checkServer(server);
  checkIdle(server);
  checkOptions(options, serveRules);
  const feed = new Feed(server, { ...options });
  const ours = await serve(feed.options, feed.handler);
  feed.start(ours);
  if (server.listening) await ours.close({ grace: 0 }).then(() => checkIdle(server));
  join(server, ours, feed);
  // This starts the timer behind an HTTP server's header and request timeouts.
  await emitListening(server);
  return ours;
}
