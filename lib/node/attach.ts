import { Server as NetServer, type BlockList } from 'node:net';
import { Server as TlsServer, type TLSSocket } from 'node:tls';

import { codedError } from '../errors';
import { closeRules, RELEASED, serve, type ServeOptions, type Server } from '../socket/server';
import type { Connection } from '../socket/socket';
import { sleep } from '../time/timers';
import { checkOptions, mustBe } from '../validate';
import { toAddressInfo } from './socket-like';
import { SocketStream } from './socket-stream';

/** Options of `attach`: the same as those of `serve`. */
export type AttachOptions = ServeOptions;

/** What a `net.Server` needs of its listening handle. node:cluster gives it a stand-in of the same shape. */
interface ListeningHandle {
  close(): void;
  ref(): void;
  unref(): void;
  getsockname?(out: object): number;
}

/** The fields through which a `net.Server` and its sockets know each other. */
interface NodeServer extends NetServer {
  _handle: ListeningHandle | null;
  _pipeName: string | undefined;
  _connections: number;
  _unref: boolean;
  _emitCloseIfDrained(): void;
  readonly allowHalfOpen: boolean;
  readonly pauseOnConnect: boolean;
  readonly highWaterMark: number;
  readonly keepAlive: boolean;
  /** In seconds. */
  readonly keepAliveInitialDelay: number;
  readonly blockList?: BlockList;
}

const RELEASE_POLL_INTERVAL = 100;

function checkIdle(server: NetServer): void {
  if (server.listening) throw codedError('ERR_SERVER_ALREADY_LISTEN', 'The server is listening already');
}

/** Applies the server's own limits, as Node's accept does. */
function admits(server: NodeServer, { inner }: Connection): boolean {
  const full = Boolean(server.maxConnections) && server._connections >= server.maxConnections;
  if (!full && server.blockList === undefined) return true;
  const [local, remote] = [toAddressInfo(inner.localAddress), toAddressInfo(inner.remoteAddress)];
  const isTcp = 'address' in remote;
  if (!full) return !isTcp || !server.blockList?.check(remote.address, remote.family === 'IPv6' ? 'ipv6' : 'ipv4');
  const ends = {
    localAddress: local.address,
    localPort: local.port,
    localFamily: local.family,
    remoteAddress: remote.address,
    remotePort: remote.port,
    remoteFamily: remote.family,
  };
  server.emit('drop', isTcp ? ends : undefined);
  return false;
}

/** A connection counts as the server's until its descriptor is released, also after `adopt`. */
async function feed(server: NodeServer, conn: Connection): Promise<unknown> {
  if (!admits(server, conn)) return conn.shutdown();
  // Below TLS a stream must not end or close by itself: node:tls would drop the plaintext that it still holds.
  const belowTls = server instanceof TlsServer;
  const stream = new SocketStream(server, !belowTls).open(conn, server.pauseOnConnect);
  if (server.keepAlive) stream.setKeepAlive(true, server.keepAliveInitialDelay * 1000);
  server._connections++;
  try {
    server.emit('connection', Object.assign(stream, { server }));
    // By now the TLS socket has copied the server's own setting.
    if (belowTls) stream.allowHalfOpen = true;
    await conn.closed;
    // After `intoInner()` the socket outlives its duplexer, and no promise tells of its release.
    while (conn.inner.fd >= 0) await sleep(RELEASE_POLL_INTERVAL);
    return RELEASED;
  } catch (error) {
    // Aborting with the listener's error would emit it on a stream that may have no 'error' listener yet.
    stream.resetAndDestroy();
    throw error;
  } finally {
    server._connections--;
    server._emitCloseIfDrained();
  }
}

/**
 * A `TLSSocket` asks the handle below it for addresses and options, and the handle that node:tls makes for a
 * stream has none. Without them `request.socket.remoteAddress` would be undefined.
 */
function exposeSocket(secure: TLSSocket): void {
  const { _handle: handle } = secure as { _handle?: { _parent: object; _parentWrap?: { stream?: unknown } } | null };
  const stream = handle?._parentWrap?.stream;
  if (!handle || !(stream instanceof SocketStream)) return;
  const succeed = (_result: unknown): number => 0;
  const peer = { address: stream.remoteAddress, family: stream.remoteFamily, port: stream.remotePort };
  Object.assign(handle._parent, {
    getsockname: (out: object) => succeed(Object.assign(out, stream.address())),
    getpeername: (out: object) => succeed(Object.assign(out, peer)),
    setNoDelay: (enable: boolean) => succeed(stream.setNoDelay(enable)),
    setKeepAlive: (enable: boolean, seconds: number) => succeed(stream.setKeepAlive(enable, seconds * 1000)),
    ref: () => stream.ref(),
    unref: () => stream.unref(),
  });
}

function exposeFailedSocket(_error: Error, secure: TLSSocket): void {
  exposeSocket(secure);
}

/** Makes `server` listen on `ours`, and closing either close both. */
function join(server: NodeServer, ours: Server): void {
  const close = ours.close.bind(ours);
  const { address } = ours;
  const handle: ListeningHandle = {
    close: () => void close({ grace: Infinity }),
    ref: () => ours.ref(),
    unref: () => ours.unref(),
  };
  if (address.path === undefined) handle.getsockname = (out) => (Object.assign(out, toAddressInfo(address)), 0);
  server._handle = handle;
  server._pipeName = address.path;
  if (server._unref) ours.unref();

  ours.close = async (options) => {
    checkOptions(options, closeRules);
    // This also closes the idle keep-alive connections, which would otherwise use up the grace.
    if (server._handle === handle) server.close();
    return close(options);
  };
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
  if (!(server instanceof NetServer)) {
    throw mustBe('The server', 'a net.Server, as from http.createServer(app)', server);
  }
  checkIdle(server);
  const ours = await serve(options, (conn) => feed(server as NodeServer, conn));
  if (server.listening) await ours.close({ grace: 0 }).then(() => checkIdle(server));
  join(server as NodeServer, ours);
  if (server instanceof TlsServer && !server.listeners('secureConnection').includes(exposeSocket)) {
    server.prependListener('secureConnection', exposeSocket).prependListener('tlsClientError', exposeFailedSocket);
  }
  // This starts the timer behind an HTTP server's header and request timeouts.
  server.emit('listening');
  return ours;
}
