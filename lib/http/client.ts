import { abortable, Deferred, RESOLVED, signalOf, type WaitOptions } from '../cancel';
import { closedError, codedError, ignore } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { checkOptions, duration, mustBe, type Rules } from '../validate';
import { HttpResponse } from './client-response';
import { blame, malformed } from './errors';
import { Exchange, requestOptionRules, type Outcome, type RequestOptions } from './exchange';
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

/** The client's side of one connection: a request, then its response, then the next. It owns the duplexer. */
export class HttpConnection implements AsyncDisposable {
  private readonly wire: Wire;
  private readonly host: string | undefined;
  private readonly continueTimeout: number;
  private state: 'fresh' | Outcome = 'fresh';
  private current: { readonly exchange: Exchange; readonly over: Promise<void> } | undefined;
  /** The read that waits while a pool holds the connection. The next response takes it over. */
  private idleRead: Promise<Buffer> | undefined;
  /** @internal Whether the last request failed because the server had gone, before a byte of a response. */
  unanswered = false;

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
    return this.state === 'fresh' || (this.state === 'reusable' && this.wire.conn.readerBuffer().length === 0);
  }

  /**
   * Sends a request and resolves with the head of its response, even if that comes during the upload. Rejects with
   * `ERR_BUSY` while the last response is unread, `ERR_CLOSED` if it was the connection's last, and a `TypeError`
   * for a request that cannot be sent. Any other failure aborts the connection, and so does cancelling.
   */
  async request(init?: HttpRequestInit, options?: RequestOptions): Promise<HttpResponse> {
    const signal = signalOf(options, requestOptionRules);
    while (this.current?.exchange.closing === true) await abortable(this.current.over, signal);
    this.checkReady();
    return this.send(prepareRequest(init, { host: this.host, target: '/' }, this.wire.settings.codings), options);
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

  /** @internal `onOver` is called once the connection is free or gone, also if this rejects. */
  async send(request: OutgoingRequest, options?: RequestOptions, onOver: () => void = ignore): Promise<HttpResponse> {
    const { idleRead } = this;
    this.idleRead = undefined;
    const over = new Deferred<undefined>();
    const exchange = new Exchange(this.wire, request, this.continueTimeout, (outcome) => {
      this.current = undefined;
      if (outcome === 'spent') this.close().catch(ignore);
      else if (outcome === 'broken') this.abort();
      else if (outcome === 'handed-over' || this.state === 'fresh') this.state = outcome;
      over.resolve(undefined);
      onOver();
    });
    this.current = { exchange, over: over.promise };
    try {
      return new HttpResponse(await exchange.readResponse(options, idleRead), this.wire, exchange);
    } catch (error) {
      this.unanswered = exchange.unanswered;
      throw error;
    }
  }

  /** @internal Calls `onUnfit` if anything comes from the server before the next request, be it only the end. */
  watch(onUnfit: () => void): void {
    const read = (this.idleRead = this.wire.conn.fillBuf());
    const check = (): void => {
      if (this.idleRead === read) onUnfit();
    };
    read.then(check, check);
  }

  /** @internal Whether the connection keeps the process alive, where the transport has a say in that. */
  setRef(keepsAlive: boolean): void {
    const transport = this.wire.conn.inner as { ref?(): unknown; unref?(): unknown };
    if (keepsAlive) transport.ref?.();
    else transport.unref?.();
  }

  private checkReady(): void {
    if (this.state === 'handed-over') throw codedError('ERR_MOVED', 'The connection has been upgraded');
    if (this.state === 'spent' || this.state === 'broken') throw closedError();
    if (this.current !== undefined) throw codedError('ERR_BUSY', 'The last response has not been read or discarded');
    if (this.state === 'fresh' || this.wire.conn.readerBuffer().length === 0) return;
    const error = blame('server', malformed('The server sent more than its last response'));
    this.abort(error);
    throw error;
  }
}
