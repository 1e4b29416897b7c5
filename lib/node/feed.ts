import { channel } from 'node:diagnostics_channel';
import { Server as NetServer, type BlockList } from 'node:net';
import type { Duplex } from 'node:stream';
import { Server as TlsServer } from 'node:tls';

import { Deferred } from '../cancel';
import { ignore } from '../errors';
import { RELEASED, type Handler, type ServeOptions, type Server } from '../socket/server';
import type { Connection } from '../socket/socket';
import { queueCallback } from '../time/callbacks';
import { sleep } from '../time/timers';
import { mustBe } from '../validate';
import { toAddressInfo } from './addresses';
import { isBunServer } from './bun-server';
import { SocketStream } from './socket-stream';
import { StreamHandle, type HandleObserver } from './stream-handle';
import { wrappableSockets, type AcceptedOptions, type WrappableSocketFactory } from './wrappable-socket';

/** What a `net.Server` needs of its listening handle. node:cluster gives it a stand-in of the same shape. */
export interface ListeningHandle {
  close(...args: unknown[]): void;
  ref(): void;
  unref(): void;
  getsockname?(out: object): number;
}

/** The fields through which a `net.Server` and its sockets know each other. */
export interface NodeServer extends NetServer, AcceptedOptions {
  _handle: ListeningHandle | null;
  _pipeName: string | undefined;
  _connections: number;
  _unref: boolean;
  _emitCloseIfDrained(): void;
  readonly keepAlive: boolean;
  /** In seconds. */
  readonly keepAliveInitialDelay: number;
  readonly blockList?: BlockList;
}

const RELEASE_POLL_INTERVAL = 100;
/** Before version 21, Node takes a `maxConnections` of 0 for no limit. */
const ZERO_IS_A_LIMIT = parseInt(process.versions.node) >= 21;

const accepted = channel('net.server.socket');

export function checkServer(server: NetServer): asserts server is NodeServer {
  if (!(server instanceof NetServer || isBunServer(server))) {
    throw mustBe('The server', 'a net.Server, as from http.createServer(app)', server);
  }
}

/** Applies the server's own limits, as Node's accept does. */
function admits(server: NodeServer, { socket }: StreamHandle): boolean {
  const limit = server.maxConnections as number | null | undefined;
  const full = (Boolean(limit) || (limit === 0 && ZERO_IS_A_LIMIT)) && server._connections >= Number(limit);
  if (!full && server.blockList === undefined) return true;
  const [local, remote] = [toAddressInfo(socket?.localAddress), toAddressInfo(socket?.remoteAddress)];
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
  queueCallback(() => server.emit('drop', isTcp ? ends : undefined));
  return false;
}

/**
 * Gives the connections of one of our servers to one of Node's, and keeps that one's count of them. Once closed, Node's
 * server waits for ours, apart from descriptors that linger after their streams have closed.
 */
export class Feed implements HandleObserver {
  /** What each connection's handler has returned. */
  private readonly outcomes = new Map<StreamHandle, Deferred<unknown>>();
  private readonly open = new Set<StreamHandle>();
  private readonly lingering = new Set<StreamHandle>();
  private readonly makeWrappable: WrappableSocketFactory | null;
  private closing: Server | undefined;
  /** Our share of the server's `_connections`. */
  private counted = 0;

  /** `handedOver` says that connections come from another process, which counts on their being served. */
  constructor(
    private readonly server: NodeServer,
    private readonly options: ServeOptions,
    private readonly handedOver: boolean = false,
  ) {
    const wraps = server instanceof TlsServer || 'updateSettings' in server;
    this.makeWrappable = wraps ? wrappableSockets() : null;
  }

  readonly handler: Handler = (conn) => {
    const handle = new StreamHandle(conn, this);
    const outcome = new Deferred<unknown>();
    const wasListening = this.server.listening;
    if (conn.channel.released) outcome.resolve(RELEASED);
    else this.outcomes.set(handle, outcome);
    queueCallback(() => {
      // If an earlier connection's listener has closed the server, Node would not have accepted this one.
      if (conn.channel.closedByOwner || (wasListening && !this.server.listening && !this.handedOver)) conn.abort();
      else if (admits(this.server, handle)) this.emit(handle, outcome);
      else conn.shutdown().catch(ignore);
    });
    return outcome.promise;
  };

  /** To be called as Node's server closes its handle. `closed` resolves once `ours` has no connections. */
  close(ours: Server, closed: Promise<void>): void {
    this.closing = ours;
    this.recount();
    void closed.then(() => this.recount());
  }

  onHandleChange(handle: StreamHandle): void {
    const { state, conn } = handle;
    const { released } = conn.channel;
    if (released && state === 'detached') {
      void this.awaitRelease(handle);
      return;
    }
    if (released || state === 'closing' || state === 'closed') this.open.delete(handle);
    if (released) this.forget(handle);
    else if (state === 'closed') this.lingering.add(handle);
    this.recount();
  }

  private emit(handle: StreamHandle, outcome: Deferred<unknown>): void {
    const { server } = this;
    this.open.add(handle);
    this.recount();
    const socket = this.makeWrappable?.(handle, server) ?? new SocketStream(server).open(handle, server.pauseOnConnect);
    if (server.keepAlive) socket.setKeepAlive(true, server.keepAliveInitialDelay * 1000);
    (socket as Duplex & { server?: NetServer }).server = server;
    try {
      server.emit('connection', socket);
    } catch (error) {
      if (this.options.onError === undefined) throw error;
      outcome.reject(error);
      // Aborting with the listener's error would emit it on a stream that may have no 'error' listener yet.
      socket.resetAndDestroy();
    }
    if (accepted.hasSubscribers) accepted.publish({ socket });
  }

  /** After `intoInner()` an adopted socket outlives its duplexer, and nothing tells of its release. */
  private async awaitRelease(handle: StreamHandle): Promise<void> {
    while ((handle.conn as Connection).inner.driver.isOpen) await sleep(RELEASE_POLL_INTERVAL);
    this.open.delete(handle);
    this.forget(handle);
    this.recount();
  }

  private forget(handle: StreamHandle): void {
    this.lingering.delete(handle);
    this.outcomes.get(handle)?.resolve(RELEASED);
    this.outcomes.delete(handle);
  }

  private recount(): void {
    const { server, counted } = this;
    if (this.closing !== undefined && this.closing.connections <= this.lingering.size) this.closing = undefined;
    this.counted = Math.max(this.open.size, this.closing === undefined ? 0 : 1);
    server._connections += this.counted - counted;
    if (this.counted < counted) server._emitCloseIfDrained();
  }
}
