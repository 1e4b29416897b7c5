import { AsyncResource } from 'node:async_hooks';

import { attempt, Deferred, onAbort, RESOLVED, signalOf, waitRules, type WaitOptions } from '../cancel';
import { settingsFrom, type Settings } from '../core/settings';
import type { Acceptor } from '../drivers/socket-driver';
import { closedError, givingUp, type Address } from '../errors';
import { BufDuplexer } from '../handles/duplexer';
import { ShortLivedSet } from '../short-lived-set';
import { clearTimeout, nextTurn, setTimeout, Timeout } from '../time/timers';
import type { TlsOptions } from '../tls/policy';
import { checkOptions, duration, limit, ofType, type Rules } from '../validate';
import { Admission } from './admission';
import { bind, listenRules, type ListenOptions } from './bind';
import { warn, warnUnlessPeerFault } from './faults';
import { Socket, type Connection } from './socket';
import type { TlsConnection } from './tls-socket';

/** Serves one connection. When it settles, the socket is closed, whoever holds it; aborted, if it threw. */
export type Handler = (conn: Connection) => unknown;

export interface ServeOptions extends ListenOptions {
  /** At this many connections, accepting pauses. Default: no limit. */
  maxConnections?: number | undefined;
  /**
   * Gets the errors of handshakes, handlers, closing and accepting; the last have no connection. By default a peer's
   * faults are dropped, and anything else is a process warning.
   */
  onError?: ((error: unknown, conn?: Connection) => unknown) | undefined;
}

export interface ServerCloseOptions extends WaitOptions {
  /** How long handlers get to finish, in milliseconds; 0 for no time at all, or `Infinity`. Default 10 s. */
  grace?: number | undefined;
}

export const serveRules: Rules<ServeOptions> = {
  ...listenRules,
  maxConnections: limit(1),
  onError: ofType('function'),
};

export const closeRules: Rules<ServerCloseOptions> = {
  ...waitRules,
  grace: (value, name) => {
    if (value !== Infinity) duration(value, name);
  },
};

/** What a handler of ours returns if it keeps the socket, and will call `forget` once that is released. */
export const KEPT: unique symbol = Symbol('kept');

/** The part of a close's grace in which a PROXY header or a handshake may finish. A silent peer holds it no longer. */
const ADMISSION_GRACE = 1000;

/** A listener that runs a handler for each connection, and sees to it that each socket is released. */
export class Server implements AsyncDisposable {
  private readonly sockets = new ShortLivedSet<Socket>();
  private readonly settings: Settings;
  private readonly maxConnections: number;
  private readonly onError: ServeOptions['onError'];
  /** The context of the call to `serve`, which every handler starts in. */
  private readonly context = new AsyncResource('bufduplex.Server');
  private drained: Deferred<undefined> | undefined = undefined;
  /** What handlers fail with when a close cuts them off, which is no news to whoever closed. */
  private eviction: Error | undefined = undefined;

  /** @internal */
  constructor(
    private readonly acceptor: Acceptor,
    private readonly handler: Handler,
    options: ServeOptions,
    private readonly admission?: Admission,
  ) {
    this.maxConnections = options.maxConnections ?? Infinity;
    this.onError = options.onError;
    this.settings = settingsFrom(options);
    acceptor.onReady(this.onReady);
    // No handler runs before the caller has the server.
    void nextTurn().then(this.onReady);
  }

  /** Where it listens, with the port that was picked for port 0. */
  get address(): Address {
    return { ...this.acceptor.address };
  }

  /** The connections whose handshake or handler is running, or whose socket is closing. */
  get connections(): number {
    return this.sockets.size;
  }

  /**
   * Stops accepting, waits `grace` for the handlers (a second of it for handshakes), and aborts the connections that
   * remain. When it resolves, all sockets are released. Of several calls, the grace that runs out first counts.
   * Cancelling aborts at once.
   */
  async close(options?: ServerCloseOptions): Promise<void> {
    checkOptions(options, closeRules);
    const { grace = 10_000, signal } = options ?? {};
    const evict = (): void => this.evictAll();
    const drained = this.stopAccepting();
    if (grace === 0 || signal?.aborted === true) evict();
    const timer = grace === Infinity ? undefined : setTimeout(evict, grace);
    const lastCall = this.admission && new Timeout(ADMISSION_GRACE, () => this.admission?.close());
    const stopListening = onAbort(signal, evict);
    await drained;
    clearTimeout(timer);
    lastCall?.cancel();
    stopListening();
    signal?.throwIfAborted();
  }

  /** @internal Unlike `close`, it lets handshakes finish. Resolves once all sockets are released. */
  stopAccepting(): Promise<void> {
    this.acceptor.close();
    this.drained ??= new Deferred();
    if (this.sockets.size === 0) this.drained.resolve(undefined);
    return this.drained.promise;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Makes the listener keep the process alive, as it does at first. */
  ref(): this {
    this.acceptor.setReferenced(true);
    return this;
  }

  /** Lets the process exit while the listener is open. Connections still keep it alive. */
  unref(): this {
    this.acceptor.setReferenced(false);
    return this;
  }

  private readonly onReady = (): void => this.context.runInAsyncScope(() => this.acceptAll());

  private acceptAll(): void {
    const { acceptor } = this;
    try {
      while (this.sockets.size < this.maxConnections) {
        const driver = acceptor.accept();
        if (driver === undefined) return;
        const socket = new Socket(driver);
        this.sockets.add(socket);
        const conn = new BufDuplexer(socket, undefined, this.settings);
        // A microtask gives the handler a context of its own, and keeps it out of a half-delivered batch of events.
        void RESOLVED.then(() => (this.admission === undefined ? this.run(conn) : this.admit(this.admission, conn)));
      }
      acceptor.pause();
    } catch (error) {
      if (acceptor.failures === 1) void RESOLVED.then(() => this.report(error));
    }
  }

  private admit(admission: Admission, accepted: Connection): void {
    admission.admit(accepted).then(
      (conn) => {
        if (conn === null) this.forget(accepted.inner);
        if (conn === null || !this.sockets.delete(accepted.inner)) return;
        this.sockets.add(conn.inner);
        this.run(conn);
      },
      (error: unknown) => this.onFailure(accepted, error),
    );
  }

  private run(conn: Connection): void {
    const { handler } = this;
    // An earlier handler may have closed the server with no grace.
    if (!this.sockets.has(conn.inner)) return;
    const fail = (error: unknown): void => this.onFailure(conn, error);
    try {
      const result = handler(conn);
      if (result !== KEPT) Promise.resolve(result).then(() => this.closeAfterHandler(conn), fail);
    } catch (error) {
      Promise.reject(error).catch(fail);
    }
  }

  private closeAfterHandler(conn: Connection): void {
    conn.inner[Symbol.asyncDispose]().then(
      () => this.forget(conn.inner),
      (error: unknown) => this.onFailure(conn, error),
    );
  }

  private onFailure(conn: Connection, error: unknown): void {
    conn.inner.abort(error);
    this.forget(conn.inner);
    if (this.eviction === undefined || error !== this.eviction) this.report(error, conn);
  }

  /** @internal */
  forget(socket: Socket): void {
    const wasFull = this.sockets.size === this.maxConnections;
    this.sockets.delete(socket);
    if (this.sockets.size === 0) this.drained?.resolve(undefined);
    if (wasFull) this.onReady();
  }

  private evictAll(): void {
    this.admission?.close();
    for (const socket of this.sockets) {
      socket.abort((this.eviction ??= givingUp(closedError('The server has closed'))));
      this.sockets.delete(socket);
    }
    this.drained?.resolve(undefined);
  }

  /** @internal */
  report(error: unknown, conn?: Connection): void {
    const { onError } = this;
    if (onError !== undefined) attempt(() => Promise.resolve(onError(error, conn))).catch(warn);
    else warnUnlessPeerFault(error);
  }
}

/**
 * Listens, and runs `handler` for each connection. Fails and is cancelled like `listen`.
 */
export function serve(
  options: ServeOptions & { tls: TlsOptions },
  handler: (conn: TlsConnection) => unknown,
): Promise<Server>;
export function serve(options: ServeOptions, handler: Handler): Promise<Server>;
export async function serve(options: ServeOptions, handler: (conn: TlsConnection) => unknown): Promise<Server> {
  signalOf(options, serveRules);
  ofType('function')(handler, 'The handler');
  const own = { ...options };
  const admission = Admission.for(own);
  return new Server(await bind(own), handler as Handler, own, admission);
}
