import { onAbort, RESOLVED, signalOf, type WaitOptions } from '../cancel';
import { settingsFrom, type Settings } from '../core/settings';
import type { Acceptor } from '../drivers/socket-driver';
import type { Address } from '../errors';
import type { TlsOptions } from '../tls/policy';
import { Admission } from './admission';
import { bind, listenRules, type ListenOptions } from './bind';
import { warnUnlessPeerFault } from './faults';
import { captureOrigin, handOut } from './leaks';
import { Socket, type Connection } from './socket';
import type { TlsConnection } from './tls-socket';

interface Waiter {
  readonly origin: string | undefined;
  readonly resolve: (conn: Connection | null) => void;
  readonly reject: (reason: unknown) => void;
  readonly stopListening: () => void;
}

/** A listening socket. The connections that it gives are yours to close. */
export class Listener<Conn extends Connection = Connection> implements AsyncIterable<Conn>, AsyncDisposable {
  private readonly waiters = new Set<Waiter>();
  /** Connections that were admitted while no call was waiting. */
  private readonly admitted: Connection[] = [];

  /** @internal */
  constructor(
    private readonly acceptor: Acceptor,
    private readonly settings: Settings,
    private readonly admission?: Admission,
  ) {
    acceptor.onReady(() => this.serveWaiters());
  }

  /** Where it listens, with the port that was picked for port 0. */
  get address(): Address {
    return { ...this.acceptor.address };
  }

  /**
   * The next connection, or null once the listener is closed. Calls are served in order. Rejects with a system error
   * such as `EMFILE`, and can be called again. Cancelling loses no connection. With `tls`, handshakes run side by side
   * while a call waits, and one that fails is dropped.
   */
  accept(options?: WaitOptions): Promise<Conn | null> {
    return new Promise<Connection | null>((resolve, reject) => {
      const stopListening = onAbort(signalOf(options), (reason) => this.dismiss(waiter).reject(reason));
      const waiter: Waiter = { origin: captureOrigin(), resolve, reject, stopListening };
      this.waiters.add(waiter);
      this.serveWaiters();
    }) as Promise<Conn | null>;
  }

  /** `accept` in a loop, which outlasts failures and reports each run of them as a process warning. */
  async *[Symbol.asyncIterator](): AsyncIterableIterator<Conn> {
    for (;;) {
      const conn = await this.accept().catch((error: unknown) => {
        if (this.acceptor.failures === 1) process.emitWarning(error as Error);
      });
      if (conn === null) return;
      if (conn !== undefined) yield conn;
    }
  }

  /** Releases the socket at once, and removes a Unix socket's file. Connections that it gave stay open. Never rejects. */
  close(): Promise<void> {
    this.acceptor.close();
    this.admission?.close();
    for (const conn of this.admitted.splice(0)) conn.abort();
    this.serveWaiters();
    return RESOLVED;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Makes the listener keep the process alive, as it does at first. */
  ref(): this {
    this.acceptor.setReferenced(true);
    return this;
  }

  /** Lets the process exit while the listener is open. */
  unref(): this {
    this.acceptor.setReferenced(false);
    return this;
  }

  private dismiss(waiter: Waiter): Waiter {
    this.waiters.delete(waiter);
    waiter.stopListening();
    return waiter;
  }

  private serveWaiters(): void {
    const { acceptor } = this;
    for (const waiter of this.waiters) {
      try {
        const conn = this.admitted.shift() ?? this.takeArrivals(waiter.origin);
        if (conn === undefined && acceptor.isOpen) return;
        this.dismiss(waiter).resolve(conn ?? null);
      } catch (error) {
        this.dismiss(waiter).reject(error);
      }
    }
    acceptor.pause();
  }

  /** The next connection if it needs no admission. Otherwise all that have arrived start on theirs. */
  private takeArrivals(origin: string | undefined): Connection | undefined {
    for (let driver; (driver = this.acceptor.accept()) !== undefined;) {
      const conn = handOut(new Socket(driver), this.settings, origin);
      if (this.admission === undefined) return conn;
      this.admission.admit(conn).then((admitted) => this.onAdmitted(admitted), warnUnlessPeerFault);
    }
    return undefined;
  }

  private onAdmitted(conn: Connection | null): void {
    if (!this.acceptor.isOpen) conn?.abort();
    else if (conn !== null) this.admitted.push(conn);
    this.serveWaiters();
  }
}

/**
 * Listens on a TCP port or a Unix socket. Rejects with a system error such as `EADDRINUSE`, or with
 * `ERR_NO_NATIVE_SOCKETS`. The signal cancels this call alone, and leaves nothing open.
 */
export function listen(options: ListenOptions & { tls: TlsOptions }): Promise<Listener<TlsConnection>>;
export function listen(options: ListenOptions): Promise<Listener>;
export async function listen(options: ListenOptions): Promise<Listener> {
  signalOf(options, listenRules);
  const own = { ...options };
  const admission = Admission.for(own);
  return new Listener(await bind(own), settingsFrom(own), admission);
}
