import { abortable, Deferred, RESOLVED, signalOf, type WaitOptions } from '../cancel';
import { closedError, codedError, ignore } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { checkOptions, duration, mustBe, type Rules } from '../validate';
import { HttpResponse } from './client-response';
import { blame, malformed } from './errors';
import {
  Exchange,
  requestOptionRules,
  type Answer,
  type ExchangeOptions,
  type Outcome,
  type RequestOptions,
} from './exchange';
import { prepareRequest, type HttpRequestInit, type OutgoingRequest } from './request';
import { httpRules, httpSettings, type HttpOptions } from './settings';
import { isHost } from './syntax';
import { checkDuplexer, Wire } from './wire';

export interface HttpClientOptions extends HttpOptions {
  /** With `Expect: 100-continue`, how long the body waits for an answer before it is sent anyway. Default 1 s. */
  continueTimeout?: number | undefined;
}

export interface HttpConnectionOptions extends HttpClientOptions {
  /** The Host of requests whose headers and target name none. */
  host?: string | undefined;
}

export const clientRules: Rules<HttpClientOptions> = { ...httpRules, continueTimeout: duration };

const connectionRules: Rules<HttpConnectionOptions> = {
  ...clientRules,
  host: (value, name) => {
    if (typeof value !== 'string' || !isHost(value)) throw mustBe(name, 'a host with an optional port', value);
  },
};

/** @internal A pool, as its connections see it. */
export interface ConnectionHolder {
  /** The exchange is over, and the connection is free or gone. */
  onFree(http: HttpConnection, exchange: Exchange): void;
  /** A parked connection has run out of time, or something has come from the server, be it only the end. */
  onUnfit(http: HttpConnection): void;
}

/** The client's side of one connection: a request, then its response, then the next. It owns the duplexer. */
export class HttpConnection implements AsyncDisposable {
  /** @internal */
  readonly wire: Wire;
  /** @internal */
  readonly continueTimeout: number;
  /** @internal Whether the last request failed because the server had gone, before a byte of a response. */
  unanswered = false;
  private readonly host: string | undefined;
  private state: 'fresh' | Outcome = 'fresh';
  private current: Exchange | undefined = undefined;
  /** Set while a request waits for `current` to end. */
  private free: Deferred<undefined> | undefined = undefined;
  private referenced = true;
  private holder: ConnectionHolder | undefined = undefined;
  /** The read that waits while the connection is parked. The next response takes it over. */
  private idleRead: Promise<boolean> | undefined = undefined;

  constructor(conn: BufDuplexer, options: HttpConnectionOptions = {}) {
    checkDuplexer(conn, 'The connection');
    checkOptions(options, connectionRules);
    this.wire = new Wire(conn, httpSettings(options, 0), 'server');
    this.host = options.host;
    this.continueTimeout = options.continueTimeout ?? 1000;
  }

  /** Whether a request can be sent now, as far as is known. */
  get reusable(): boolean {
    if (this.current !== undefined || this.wire.released) return false;
    return this.state === 'fresh' || (this.state === 'reusable' && !this.wire.hasInput);
  }

  /**
   * Sends a request and resolves with the head of its response, even if that comes during the upload. Rejects with
   * `ERR_BUSY` while the last response is unread, `ERR_CLOSED` if it was the connection's last, and a `TypeError`
   * for a request that cannot be sent. Any other failure aborts the connection, and so does cancelling. The error of a
   * connection that failed has `reusedSocket`: whether it had carried a request before.
   */
  async request(init?: HttpRequestInit, options?: RequestOptions): Promise<HttpResponse> {
    const signal = signalOf(options, requestOptionRules);
    while (this.current?.closing === true) await abortable((this.free ??= new Deferred()).promise, signal);
    this.checkReady();
    const request = prepareRequest(init, { host: this.host, target: '/' }, this.wire.settings.codings);
    return HttpResponse.open(await this.send(request, options));
  }

  /** Closes the duplexer, unless it was handed over. Settles as its `close` does. */
  close(options?: WaitOptions): Promise<void> {
    if (this.state === 'handed-over') return RESOLVED;
    this.state = 'spent';
    // A socket that is left unreferenced would let the process exit before this settles.
    this.setRef(true);
    return this.wire.leave().close(options);
  }

  /** Aborts the duplexer, unless it was handed over. */
  abort(reason?: unknown): void {
    if (this.state === 'handed-over') return;
    this.state = 'broken';
    this.wire.leave().abort(reason);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal */
  reportTo(holder: ConnectionHolder): void {
    this.holder = holder;
  }

  /** @internal */
  send(request: OutgoingRequest, options: ExchangeOptions | undefined): Promise<Answer> {
    const { idleRead } = this;
    this.idleRead = undefined;
    this.current = new Exchange(this, request, this.state !== 'fresh');
    return this.current.readResponse(options, idleRead);
  }

  /** @internal */
  onExchangeOver(exchange: Exchange, outcome: Outcome): void {
    this.current = undefined;
    this.unanswered = exchange.unanswered;
    if (outcome === 'spent') this.close().catch(ignore);
    else if (outcome === 'broken') this.abort();
    else if (outcome === 'handed-over' || this.state === 'fresh') this.state = outcome;
    this.free?.resolve(undefined);
    this.free = undefined;
    this.holder?.onFree(this, exchange);
  }

  /** @internal Leaves the connection idle for up to `time`. */
  park(time: number): void {
    this.wire.limitReads(time);
    const read = (this.idleRead = this.wire.readHead());
    const check = (): void => {
      if (this.idleRead === read) this.holder?.onUnfit(this);
    };
    read.then(check, check);
  }

  /** @internal Returns whether the connection can carry a request. */
  unpark(): boolean {
    if (!this.reusable || this.wire.overdue) return false;
    this.wire.unlimitReads();
    this.setRef(true);
    return true;
  }

  /** @internal Whether the connection keeps the process alive, where the transport has a say. Returns if that is news. */
  setRef(keepsAlive: boolean): boolean {
    if (keepsAlive === this.referenced) return false;
    this.referenced = keepsAlive;
    const transport = this.wire.conn.inner as { ref?(): unknown; unref?(): unknown };
    if (keepsAlive) transport.ref?.();
    else transport.unref?.();
    return true;
  }

  private checkReady(): void {
    if (this.state === 'handed-over') throw codedError('ERR_MOVED', 'The connection has been upgraded');
    if (this.state === 'spent' || this.state === 'broken') throw closedError();
    if (this.current !== undefined) throw codedError('ERR_BUSY', 'The last response has not been read or discarded');
    if (this.state === 'fresh' || !this.wire.hasInput) return;
    const error = blame('server', malformed('The server sent more than its last response'));
    this.abort(error);
    throw error;
  }
}
