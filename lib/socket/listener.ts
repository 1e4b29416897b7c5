import { onAbort, RESOLVED, signalOf, type WaitOptions } from '../cancel';
import { settingsFrom, type Settings } from '../core/settings';
import type { Acceptor } from '../drivers/socket-driver';
import type { Address } from '../errors';
import { bind, listenRules, type ListenOptions } from './bind';
import { captureOrigin, handOut } from './leaks';
import { Socket, type Connection } from './socket';

interface Waiter {
  readonly origin: string | undefined;
  readonly resolve: (conn: Connection | null) => void;
  readonly reject: (reason: unknown) => void;
  readonly stopListening: () => void;
}

/** A listening socket. The connections that it gives are yours to close. */
export class Listener implements AsyncIterable<Connection>, AsyncDisposable {
  private readonly waiters = new Set<Waiter>();

  /** @internal */
  constructor(
    private readonly acceptor: Acceptor,
    private readonly settings: Settings,
  ) {
    acceptor.onReady(() => this.serveWaiters());
  }

  /** Where it listens, with the port that was picked for port 0. */
  get address(): Address {
    return { ...this.acceptor.address };
  }

  /**
   * The next connection, or null once the listener is closed. Calls are served in order. Rejects with a system error
   * such as `EMFILE`, and can be called again. Cancelling loses no connection.
   */
  accept(options?: WaitOptions): Promise<Connection | null> {
    return new Promise((resolve, reject) => {
      const stopListening = onAbort(signalOf(options), (reason) => this.dismiss(waiter).reject(reason));
      const waiter: Waiter = { origin: captureOrigin(), resolve, reject, stopListening };
      this.waiters.add(waiter);
      this.serveWaiters();
    });
  }

  /** `accept` in a loop, which outlasts failures and reports each run of them as a process warning. */
  async *[Symbol.asyncIterator](): AsyncIterableIterator<Connection> {
    for (;;) {
      const conn = await this.accept().catch((error: unknown) => {
        if (this.acceptor.failures === 1) process.emitWarning(error as Error);
      });
      if (conn === null) return;
      if (conn !== undefined) yield conn;
    }
  }

  /** Releases the socket at once, and removes a Unix socket's file. Accepted connections stay open. Never rejects. */
  close(): Promise<void> {
    this.acceptor.close();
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
        const driver = acceptor.accept();
        if (driver === undefined && acceptor.isOpen) return;
        this.dismiss(waiter).resolve(
          driver === undefined ? null : handOut(new Socket(driver), this.settings, waiter.origin),
        );
      } catch (error) {
        this.dismiss(waiter).reject(error);
      }
    }
    acceptor.pause();
  }
}

/**
 * Listens on a TCP port or a Unix socket. Rejects with a system error such as `EADDRINUSE`, or with
 * `ERR_NO_NATIVE_SOCKETS`. The signal cancels this call alone, and leaves nothing open.
 */
export async function listen(options: ListenOptions): Promise<Listener> {
  signalOf(options, listenRules);
  const own = { ...options };
  return new Listener(await bind(own), settingsFrom(own));
}
