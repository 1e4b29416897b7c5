import { abortable, attempt, onAbort, RESOLVED, signalOf, type WaitOptions } from '../cancel';
import { closedError, codedError, codeOf, ignore, rangeError } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { checkOptions, duration, limit, ofType, type Rules } from '../validate';
import { departureOf } from './departure';
import { publish, serverRequests, serverResponses } from './diagnostics';
import { blame, cutOff, HttpError, isDeparture, tooLarge, tooSlow } from './errors';
import { parseRequestHead, type ResponseHead } from './head';
import { Incoming, type HttpRequest } from './incoming';
import type { Outgoing } from './outgoing';
import {
  encodeHead,
  errorResponse,
  frameResponse,
  prepareBareHead,
  prepareResponse,
  type HttpHeadInit,
  type HttpResponseInit,
  type OutgoingResponse,
} from './response';
import { FIRST_PIECE_TIME, streamResponse, waitsForFirstPiece } from './response-stream';
import { httpRules, httpSettings, type HttpOptions } from './settings';
import { checkDuplexer, Wire } from './wire';

export interface HttpServerOptions extends HttpOptions {
  /** How long a connection may be idle after a response. Default 75 s. */
  keepAliveTimeout?: number | undefined;
  /** How much of an unread request body is skipped to keep the connection. Default 1 MiB. */
  maxSkipBytes?: number | undefined;
  /**
   * Whether a client that has ended its output counts as still there: its end then neither aborts `request.signal` nor
   * cancels a quiet stream. Default false.
   */
  allowHalfOpen?: boolean | undefined;
}

export const serverRules: Rules<HttpServerOptions> = {
  ...httpRules,
  keepAliveTimeout: duration,
  maxSkipBytes: limit(0),
  allowHalfOpen: ofType('boolean'),
};

/** The server's side of one connection: a request, then its response, then the next. It owns the duplexer. */
export class HttpServerConnection implements AsyncDisposable {
  /** @internal */
  readonly wire: Wire;
  private readonly keepAliveTimeout: number;
  private readonly maxSkipBytes: number;
  private readonly allowHalfOpen: boolean;
  private departureSignal: AbortSignal | undefined = undefined;
  private state: 'open' | 'draining' | 'closed' | 'handed-over' = 'open';
  private reading = false;
  private fresh = true;
  /** Set while a response is being streamed whose only framing is the end of the connection. */
  private endMeansSuccess = false;
  /** The request that waits for its response. */
  private incoming: Incoming | undefined = undefined;
  /** Set while a response is being streamed or its request's body skipped. It never rejects. */
  private settling: Promise<void> | undefined = undefined;

  constructor(conn: BufDuplexer, options: HttpServerOptions = {}) {
    checkDuplexer(conn, 'The connection');
    checkOptions(options, serverRules);
    this.wire = new Wire(conn, httpSettings(options, 60_000), 'client');
    this.keepAliveTimeout = options.keepAliveTimeout ?? 75_000;
    this.maxSkipBytes = options.maxSkipBytes ?? 1 << 20;
    this.allowHalfOpen = options.allowHalfOpen ?? false;
  }

  /** @internal Aborts when the client has gone. Unlike a request's signal, it is made once for the connection. */
  get departure(): AbortSignal {
    this.wire.lookForEnd();
    return (this.departureSignal ??= departureOf(this.wire, this.allowHalfOpen));
  }

  /** Whether a request has been read and its response not begun. */
  get owesResponse(): boolean {
    return this.incoming !== undefined;
  }

  /**
   * The next request; null once there will be none, and the connection is closed or handed over. A head that is
   * malformed, too large or too slow is answered, the connection closed, and the call rejects with an `HttpError`.
   * Rejects with `ERR_BUSY` while the last request is unanswered. A cancelled call loses nothing.
   */
  readRequest(options?: WaitOptions): Promise<HttpRequest | null> {
    return this.readRequests(options);
  }

  /**
   * Without `answer`, this is `readRequest`. With it, it gives every request to `answer` in turn, which is much
   * cheaper than an async call for each.
   * @internal
   */
  async readRequests(
    options?: WaitOptions,
    answer?: (request: HttpRequest) => Promise<void>,
  ): Promise<HttpRequest | null> {
    const { wire } = this;
    const signal = signalOf(options);
    for (;;) {
      if (this.reading) throw codedError('ERR_BUSY', 'Another readRequest() is waiting');
      if (this.incoming !== undefined) throw codedError('ERR_BUSY', 'The last request has not been answered');
      this.reading = true;
      let request: HttpRequest;
      try {
        while (this.settling !== undefined) await abortable(this.settling, signal);
        if (this.isOver()) return null;
        if (!wire.readsAreLimited) wire.limitReads(this.fresh ? wire.settings.headTimeout : this.keepAliveTimeout);
        let section: string | undefined;
        while (section === undefined) {
          const { started } = wire.scanner;
          if (!(await wire.readHead(options))) throw cutOff('The connection ended within the request head');
          section = wire.scanner.take();
          if (section === undefined && !started && !this.fresh) wire.limitReads(wire.settings.headTimeout);
        }
        wire.unlimitReads();
        this.fresh = false;
        const incoming = (this.incoming = new Incoming(this, parseRequestHead(section, wire.scanner.ascii)));
        publish(serverRequests, wire.conn, incoming.head);
        const framing = incoming.check();
        if (framing !== 0) await incoming.borrowInput(framing);
        request = incoming.toRequest();
      } catch (error) {
        if (signal?.aborted === true && error === signal.reason) throw error;
        return await this.stopReading(error);
      } finally {
        this.reading = false;
      }
      if (answer === undefined) return request;
      const answered = answer(request);
      // Most responses fit in the ring, and awaiting those would cost each a microtask.
      if (answered !== RESOLVED) await answered;
    }
  }

  /**
   * Answers the last request. Resolves once the response is written and, if it is the last, the connection closed.
   * If it cannot be sent, rejects with a `TypeError` or `RangeError` and leaves the request unanswered. If its stream
   * fails, the client sees it cut off, or gets a 500 if that was at its very start. Cancelling aborts the connection.
   */
  respond(init?: HttpResponseInit, options?: WaitOptions): Promise<void> {
    try {
      const signal = signalOf(options);
      const sending = this.send(this.unanswered(), init);
      return signal === undefined ? sending : sending.finally(onAbort(signal, (reason) => this.abort(reason)));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** @internal `respond`, for a head that the parser has checked. It may throw. */
  passOn(head: ResponseHead, body: HttpResponseInit['body']): Promise<void> {
    const incoming = this.unanswered();
    return this.transmit(incoming, frameResponse(head, { body }, incoming.head, this.wire.settings.codings));
  }

  /**
   * Sends a 1xx response ahead of the final one, unless the client speaks HTTP/1.0. The status defaults to 100.
   * Rejects with a `RangeError` for 101 or a final status, and with `ERR_HTTP_NO_REQUEST` if no request is unanswered.
   */
  inform(init?: HttpHeadInit): Promise<void> {
    return attempt(() => {
      const incoming = this.unanswered();
      const head = prepareBareHead(init, 100);
      if (head.status >= 200 || head.status === 101) throw rangeError(`${head.status} is not an informational status`);
      if (head.status === 100) incoming.onContinueSent();
      return incoming.head.version === '1.0' ? RESOLVED : this.wire.write(encodeHead(head));
    });
  }

  /**
   * Accepts an Upgrade request with 101 or a CONNECT request with 200, and hands back the duplexer with whatever
   * came after the request still buffered. Upgrade defaults to the one protocol asked for. Rejects with a
   * `TypeError` if the request asked for neither. Cancelling aborts the connection.
   */
  async upgrade(init?: HttpHeadInit, options?: WaitOptions): Promise<BufDuplexer> {
    const signal = signalOf(options);
    const incoming = this.unanswered();
    const head = incoming.switchingHead(init);
    const stopListening = onAbort(signal, (reason) => this.wire.conn.abort(reason));
    try {
      incoming.onBodyWanted();
      if (incoming.hasUnreadBody && !(await incoming.skipBody(this.maxSkipBytes))) {
        signal?.throwIfAborted();
        throw blame('client', tooLarge(413, 'The unread body', 'maxSkipBytes', this.maxSkipBytes));
      }
      this.unanswered();
      this.incoming = undefined;
      this.state = 'handed-over';
      const conn = this.wire.leave();
      publish(serverResponses, conn, incoming.head, head);
      incoming.onAnswered();
      await this.wire.write(encodeHead(head));
      return conn;
    } finally {
      stopListening();
    }
  }

  /** Makes the request under way the last, or closes now if there is none. For a shutdown that cuts nothing off. */
  closeWhenIdle(): void {
    if (this.isOver()) return;
    this.state = 'draining';
    if (this.incoming === undefined && this.settling === undefined && !this.wire.scanner.started) {
      this.close().catch(ignore);
    }
  }

  /** Closes the duplexer, unless it was handed over. Settles as its `close` does. */
  close(options?: WaitOptions): Promise<void> {
    if (this.endMeansSuccess) this.abort();
    return this.leave()?.close(options) ?? RESOLVED;
  }

  /** Aborts the duplexer, unless it was handed over. */
  abort(reason?: unknown): void {
    this.leave()?.abort(reason);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  private isOver(): boolean {
    return this.state === 'closed' || this.state === 'handed-over';
  }

  /** Returns the duplexer, for closing, if it is still ours. */
  private leave(): BufDuplexer | undefined {
    if (this.state === 'handed-over') return undefined;
    this.state = 'closed';
    this.incoming = undefined;
    return this.wire.leave();
  }

  private unanswered(): Incoming {
    if (this.incoming !== undefined) return this.incoming;
    if (this.state === 'closed') throw closedError();
    if (this.state === 'handed-over') throw codedError('ERR_MOVED', 'The connection has been upgraded');
    throw codedError('ERR_HTTP_NO_REQUEST', 'No request is waiting for a response');
  }

  /** Ends the connection after a failed attempt to read a head. Between two requests, an end or a timeout is no fault. */
  private async stopReading(cause: unknown): Promise<null> {
    const { timedOut, scanner, settings } = this.wire;
    if (this.isOver()) return null;
    if (!scanner.started && (timedOut || codeOf(cause) === 'ERR_UNEXPECTED_EOF')) {
      await this.close();
      return null;
    }
    const error = blame('client', timedOut ? tooSlow('The request head', 'headTimeout', settings.headTimeout) : cause);
    if (error instanceof HttpError) await this.send(this.incoming, errorResponse(error)).catch(ignore);
    else await this.close().catch(ignore);
    throw error;
  }

  /** Throws, and changes nothing, if the response cannot be sent. */
  private send(incoming: Incoming | undefined, init: HttpResponseInit | undefined): Promise<void> {
    return this.transmit(incoming, prepareResponse(init, incoming?.head, this.wire.settings.codings));
  }

  private transmit(incoming: Incoming | undefined, response: OutgoingResponse): Promise<void> {
    const { head, message } = response;
    this.incoming = undefined;
    if (incoming !== undefined && message.chunks !== undefined) {
      return this.holdNextRequest(this.stream(incoming, response));
    }
    const keep = this.announce(incoming, head, message);
    // Input is skipped or discarded during the write, for a client that reads nothing until it has sent everything.
    const written = this.wire.writeMessage(encodeHead(head), message.content);
    if (incoming === undefined) return this.close();
    incoming.onAnswered();
    return this.conclude(incoming, response, keep) ?? written;
  }

  /** Says in the head whether the connection goes on, and returns that. */
  private announce(incoming: Incoming | undefined, head: ResponseHead, message: Outgoing): boolean {
    const keep = incoming?.settle(head, message, this.maxSkipBytes) === true && this.state === 'open';
    if (!keep) head.headers.set('Connection', 'close');
    else if (incoming.head.version === '1.0') head.headers.set('Connection', 'keep-alive');
    publish(serverResponses, this.wire.conn, incoming?.head, head);
    return keep;
  }

  private async stream(incoming: Incoming, response: OutgoingResponse): Promise<void> {
    const { head, message } = response;
    try {
      if (waitsForFirstPiece(message)) await message.awaitFirstPiece(FIRST_PIECE_TIME);
    } catch (error) {
      message.release();
      await (isDeparture(error) ? this.close() : this.send(incoming, errorResponse(error))).catch(ignore);
      throw error;
    }
    const keep = this.announce(incoming, head, message);
    this.endMeansSuccess = message.framing === 'until-close';
    try {
      await streamResponse(this, incoming, response);
    } catch (error) {
      await this.close().catch(ignore);
      throw error;
    }
    this.endMeansSuccess = false;
    incoming.onAnswered();
    return this.conclude(incoming, response, keep);
  }

  /** Gets past the rest of the request once its response is written. Returns the closing, if that was the last. */
  private conclude(incoming: Incoming, response: OutgoingResponse, keep: boolean): Promise<void> | undefined {
    if (!keep) return incoming.isForwarded ? this.closeAfterForwarding(incoming, response) : this.close();
    if (!incoming.hasUnreadBody) return undefined;
    // A body that was not sent on to its end is not skipped: the client must not take it for delivered.
    const passed = incoming.isForwarded ? incoming.afterForwarding() : incoming.skipBody(Infinity);
    void this.holdNextRequest(passed.then((ended) => (ended ? undefined : this.close())));
    return undefined;
  }

  private closeAfterForwarding(incoming: Incoming, { head, message }: OutgoingResponse): Promise<void> {
    // The client may be waiting for the end of the connection. But after a success, that would stop some from sending.
    if (head.status >= 300 || message.framing === 'until-close') this.wire.conn.end().catch(ignore);
    return this.holdNextRequest(incoming.afterForwarding().then(() => this.close()));
  }

  private holdNextRequest(work: Promise<void>): Promise<void> {
    const settling = (this.settling = work.catch(ignore).then(() => {
      if (this.settling !== settling) return;
      this.settling = undefined;
      if (this.state === 'draining') this.closeWhenIdle();
    }));
    return work;
  }
}
