import { channel } from 'node:diagnostics_channel';
import { Server as NetServer, type BlockList } from 'node:net';
import type { Duplex } from 'node:stream';
import { Server as TlsServer } from 'node:tls';

import { codedError, ignore, typeError } from '../errors';
import { ShortLivedSet } from '../short-lived-set';
import { KEPT, type Handler, type ServeOptions, type Server } from '../socket/server';
import type { Connection, Socket } from '../socket/socket';
import { queueCallback } from '../time/callbacks';
import { setTimeout } from '../time/timers';
import { mustBe } from '../validate';
import { toAddressInfo } from './addresses';
import { isBunServer } from './bun-server';
import { likeNodeTls } from './session-facts';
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
/** A reply joins a batch only if it fits the ring, and Node's servers write theirs whole. */
const WRITER_CAPACITY = 128 << 10;
/** Before version 21, Node takes a `maxConnections` of 0 for no limit. */
const ZERO_IS_A_LIMIT = parseInt(process.versions.node) >= 21;

const accepted = channel('net.server.socket');

export function checkServer(server: NetServer): asserts server is NodeServer {
  if (!(server instanceof NetServer || isBunServer(server))) {
    throw mustBe('The server', 'a net.Server, as from http.createServer(app)', server);
  }
}

export function checkIdle(server: NetServer): void {
  if (server.listening) throw codedError('ERR_SERVER_ALREADY_LISTEN', 'The server is listening already');
}

/** Throws if the server has TLS of its own. */
export function withTlsFor<Options extends ServeOptions>(server: NetServer, options: Options): Options {
  const { tls } = options;
  if (tls === undefined) return options;
  if (!(server instanceof TlsServer)) return { ...options, tls: likeNodeTls(tls) };
  throw typeError('Option "tls" does not go with a server that has TLS of its own: use http.createServer()');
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
  /** What our server is to be given. */
  readonly options: ServeOptions;
  private readonly open = new ShortLivedSet<StreamHandle>();
  private readonly lingering = new Set<StreamHandle>();
  private readonly makeWrappable: WrappableSocketFactory | null;
  private ours!: Server;
  /** `draining`: Node's server has closed, and waits for ours. */
  private phase: 'listening' | 'draining' | 'drained' = 'listening';
  /** Our share of the server's `_connections`. */
  private counted = 0;

  /** `handedOver` says that connections come from another process, which counts on their being served. */
  constructor(
    private readonly server: NodeServer,
    options: ServeOptions,
    private readonly handedOver: boolean = false,
  ) {
    this.options = { ...withTlsFor(server, options), writerCapacity: options.writerCapacity ?? WRITER_CAPACITY };
    const wraps = server instanceof TlsServer || 'updateSettings' in server;
    this.makeWrappable = wraps ? wrappableSockets() : null;
  }

  readonly handler: Handler = (conn) => {
    const handle = new StreamHandle(conn, this);
    const wasListening = this.phase === 'listening';
    queueCallback(() => {
      // If an earlier connection's listener has closed the server, Node would not have accepted this one.
      if (conn.channel.closedByOwner || (wasListening && this.phase !== 'listening' && !this.handedOver)) conn.abort();
      else if (admits(this.server, handle)) this.emit(handle, conn);
      else conn.shutdown().catch(ignore);
      if (conn.channel.released) this.onHandleChange(handle);
    });
    return KEPT;
  };

  /** Names the server that runs `handler`. */
  start(ours: Server): void {
    this.ours = ours;
  }

  /** To be called as Node's server closes its handle. */
  close(): void {
    if (this.phase !== 'listening') return;
    this.phase = 'draining';
    void this.ours.stopAccepting().then(() => this.recount());
    this.recount();
  }

  onHandleChange(handle: StreamHandle): void {
    const { state } = handle;
    const { channel } = handle.conn;
    const socket = handle.socket as Socket;
    // After `intoInner()` an adopted socket outlives its duplexer, and nothing tells of its release.
    if (channel.released && state === 'detached' && socket.driver.isOpen) {
      setTimeout(() => this.onHandleChange(handle), RELEASE_POLL_INTERVAL);
      return;
    }
    if (channel.released || state === 'closing' || state === 'closed') this.open.delete(handle);
    if (channel.released) {
      this.lingering.delete(handle);
      this.ours.forget(socket);
    } else if (state === 'closed') {
      this.lingering.add(handle);
    }
    this.recount();
  }

  private emit(handle: StreamHandle, conn: Connection): void {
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
      // Aborting with the listener's error would emit it on a stream that may have no 'error' listener yet.
      socket.resetAndDestroy();
      this.ours.report(error, conn);
    }
    if (accepted.hasSubscribers) accepted.publish({ socket });
  }

  private recount(): void {
    const { server, counted } = this;
    if (this.phase === 'draining' && this.ours.connections <= this.lingering.size) this.phase = 'drained';
    this.counted = Math.max(this.open.size, this.phase === 'draining' ? 1 : 0);
    server._connections += this.counted - counted;
    if (this.counted < counted) server._emitCloseIfDrained();
  }
}
