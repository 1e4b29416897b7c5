import { Deferred, onAbort, waitRules, type WaitOptions } from '../cancel';
import { closedError, codeOf, ignore } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { Timeout } from '../time/timers';
import { ofType, type Rules } from '../validate';
import { BodyReader, type BodyOwner } from './body-reader';
import { clientRequests, clientResponses, publish } from './diagnostics';
import { blame, cutOff, HttpError, malformed, notTaken, tooSlow } from './errors';
import {
  asksToUpgrade,
  keepsAlive,
  opensTunnel,
  parseResponseHead,
  responseFraming,
  type Framing,
  type ResponseHead,
} from './head';
import type { OutgoingRequest } from './request';
import { Transmission } from './transmission';
import type { Wire } from './wire';

export interface RequestOptions extends WaitOptions {
  /** Called with each 1xx response other than 101. */
  onInformational?: ((head: ResponseHead) => void) | undefined;
}

export const requestOptionRules: Rules<RequestOptions> = { ...waitRules, onInformational: ofType('function') };

export interface ExchangeOptions extends RequestOptions {
  /**
   * For a proxy, which cannot know what the upload is worth: it goes on after any response for as long as the server
   * reads it, and fails once the server has read nothing for `headTimeout`.
   */
  persistentUpload?: boolean;
}

/** What an exchange leaves of its connection. A `broken` one has been aborted. */
export type Outcome = 'reusable' | 'spent' | 'broken' | 'handed-over';

/** The connection that an exchange runs on. */
export interface ExchangeOwner {
  readonly wire: Wire;
  readonly continueTimeout: number;
  onExchangeOver(exchange: Exchange, outcome: Outcome): void;
}

/** How long a server that has refused a request, and has kept its connection open, may pause in reading the rest. */
const PAUSE_AFTER_REFUSAL = 1000;

/**
 * One request and its response, as a client sees them. The two are under way at the same time. Whoever gets the head
 * from `readResponse` goes on with `openBody` or `takeBody`.
 */
export class Exchange implements BodyOwner {
  readonly wire: Wire;
  readonly upload: Transmission;
  /** The head of the final response, once `readResponse` has resolved. */
  response: ResponseHead | undefined = undefined;
  /** Whether the connection went before a byte of a response, for no reason of ours. */
  unanswered = false;

  private framing: Framing = 0;
  private reader: BodyReader | undefined = undefined;
  private permission: Deferred<undefined> | undefined = undefined;
  private continueTimer: Timeout | undefined = undefined;
  /** `closing`: the program is done with the response, so the exchange will end without it. */
  private phase: 'asking' | 'head' | 'body' | 'tunnel' | 'closing' | 'over' = 'asking';
  private persistent = false;
  private failure: { readonly error: unknown } | undefined = undefined;

  /** `reused`: whether the connection has carried a request before. */
  constructor(
    private readonly owner: ExchangeOwner,
    private readonly request: OutgoingRequest,
    private readonly reused: boolean,
  ) {
    const { wire, continueTimeout } = owner;
    const { head, message } = request;
    this.wire = wire;
    publish(clientRequests, wire.conn, head);
    if (message.framing !== 0 && head.headers.list('expect').includes('100-continue')) {
      this.permission = new Deferred();
      if (continueTimeout > 0) this.continueTimer = new Timeout(continueTimeout, () => this.permitBody());
    }
    const data = head.headers.encode(`${head.method} ${head.target} HTTP/1.1\r\n`);
    this.upload = new Transmission(wire, message, data, this.permission?.promise);
    if (this.upload.state === 'sending') void this.upload.sent.then(() => this.onUploadOver());
    if (this.upload.state !== 'sending' || this.permission !== undefined) this.startHeadTimeout();
  }

  /** Whether the exchange will end with no further call. */
  get closing(): boolean {
    return this.phase === 'closing' || this.phase === 'over';
  }

  /** Resolves once the final head has come. `firstRead` is a `readHead` that was waiting already. */
  async readResponse(options: ExchangeOptions | undefined, firstRead?: Promise<boolean>): Promise<Answer> {
    const { wire, request } = this;
    const persistentUpload = options?.persistentUpload === true;
    const stopListening = onAbort(options?.signal, (reason) => this.fail(reason));
    try {
      options?.signal?.throwIfAborted();
      if (persistentUpload) this.limitUpload('headTimeout', wire.settings.headTimeout);
      let head: ResponseHead | undefined;
      for (let read = firstRead; head === undefined; read = undefined) {
        if (!(await (read ?? wire.readHead()))) throw this.earlyEnd();
        head = this.takeFinalHead(options?.onInformational);
      }
      this.accept(head, persistentUpload);
      if (opensTunnel(request.head.method, head.status)) {
        if (!(await this.upload.sent)) throw malformed('The server switched protocols before it had the request');
        if (this.phase === 'body') this.phase = 'tunnel';
      }
      if (this.failure !== undefined) throw this.failure.error;
      this.response = head;
      return { head, exchange: this };
    } catch (error) {
      throw this.fail(this.failure === undefined && error !== options?.signal?.reason ? this.explain(error) : error);
    } finally {
      stopListening();
    }
  }

  /** The reader of the response's body; undefined if there is none. */
  async openBody(): Promise<BodyReader | undefined> {
    try {
      if (this.framing !== 0) this.reader = await BodyReader.open(this.wire, this.framing, this);
      if (this.failure !== undefined) throw this.failure.error;
    } catch (error) {
      throw this.fail(error);
    }
    if (this.framing === 0 && this.phase === 'body') this.onBodyEnded();
    return this.reader;
  }

  /** The whole body as it came, if it has a length and has arrived. That spares it a loan of the read half. */
  takeBody(): Buffer | undefined {
    if (typeof this.framing !== 'number' || this.phase !== 'body') return undefined;
    const body = this.wire.takeBuffered(this.framing);
    if (body !== undefined) this.onBodyEnded();
    return body;
  }

  /** The duplexer, if the response opened a tunnel that has been neither taken nor closed. */
  takeTunnel(): BufDuplexer | undefined {
    if (this.phase !== 'tunnel') return undefined;
    this.end('handed-over');
    return this.wire.leave();
  }

  /** Whether `error` is what the response's body failed with, through no fault of the request's. */
  blamesServerFor(error: unknown): boolean {
    return error !== undefined && this.reader?.failure?.error === error && this.upload.state !== 'source-failed';
  }

  /** The program has no more use for the response. */
  abandon(): void {
    if (this.phase === 'tunnel') this.end('spent');
    else this.reader?.discard();
  }

  onBodyDiscarded(reader: BodyReader): void {
    if (this.closing) return;
    this.phase = 'closing';
    reader.skipBuffered(Infinity);
    if (!reader.ended) this.fail(closedError('The body has been discarded'));
  }

  onBodyEnded(): void {
    const { upload } = this;
    if (this.phase === 'over') return;
    this.phase = 'closing';
    if (upload.state === 'sent') {
      this.end(this.persistent ? 'reusable' : 'spent');
    } else if (upload.state === 'sending') {
      if (this.isRefused) this.limitUpload('the pause allowed after a refusal', PAUSE_AFTER_REFUSAL);
      void upload.sent.then(() => this.onBodyEnded());
    } else {
      this.fail(closedError('The request was not sent to its end'));
    }
  }

  onBodyFailed(error: unknown): void {
    this.fail(error);
  }

  private get isRefused(): boolean {
    return this.response !== undefined && this.response.status >= 300;
  }

  private earlyEnd(): Error {
    if (this.phase === 'asking') return cutOff('The connection ended with no response');
    return cutOff('The connection ended before the response head was whole');
  }

  /** Acts on what the scanner has been given. Returns a head only if it is whole and is the final one. */
  private takeFinalHead(onInformational: RequestOptions['onInformational']): ResponseHead | undefined {
    if (this.failure !== undefined) throw this.failure.error;
    this.phase = 'head';
    const section = this.wire.scanner.take();
    if (section === undefined) {
      this.startHeadTimeout();
      return undefined;
    }
    const head = parseResponseHead(section, this.wire.scanner.ascii);
    if (head.status >= 200 || head.status === 101) return head;
    if (head.status === 100) this.permitBody();
    if (this.upload.state === 'sending' && this.permission === undefined) this.wire.unlimitReads();
    onInformational?.(head);
    return undefined;
  }

  private accept(head: ResponseHead, persistentUpload: boolean): void {
    const asked = this.request.head;
    this.wire.unlimitReads();
    this.phase = 'body';
    this.framing = responseFraming(head, asked.method);
    if (head.status === 101 && !asksToUpgrade(asked)) throw malformed('A 101 response came unasked');
    publish(clientResponses, this.wire.conn, asked, head);
    this.persistent =
      this.framing !== 'until-close' && keepsAlive(head.version, head.headers) && keepsAlive('1.1', asked.headers);
    // After a success the server may well be reading on. A refusal that closes says that it is not (RFC 9112 9.5).
    if (head.status < 300) this.permitBody();
    else if (!persistentUpload || !this.persistent || this.permission !== undefined) this.stopUpload();
  }

  /** The error for a response head that could not be read. */
  private explain(cause: unknown): unknown {
    const { timedOut, settings } = this.wire;
    const error = blame('server', timedOut ? tooSlow('The response', 'headTimeout', settings.headTimeout) : cause);
    const code = codeOf(error);
    const isLoss = error instanceof HttpError ? code === 'ERR_UNEXPECTED_EOF' : code !== 'ETIMEDOUT';
    if (code === 'ERR_CLOSED') return error;
    this.unanswered = this.phase === 'asking' && isLoss;
    if (typeof code === 'string') Reflect.set(error as object, 'reusedSocket', this.reused);
    return error;
  }

  private startHeadTimeout(): void {
    const { wire, phase } = this;
    if ((phase === 'asking' || phase === 'head') && !wire.readsAreLimited) wire.limitReads(wire.settings.headTimeout);
  }

  private limitUpload(limitName: string, time: number): void {
    if (this.upload.state !== 'sending') return;
    this.upload.whenStalled('peer', time, () => this.fail(blame('server', notTaken(limitName, time))));
  }

  private permitBody(): void {
    if (this.permission === undefined) return;
    this.continueTimer?.cancel();
    if (!this.wire.scanner.started) this.wire.unlimitReads();
    this.permission.resolve(undefined);
    this.permission = undefined;
  }

  private stopUpload(reason?: unknown): void {
    this.continueTimer?.cancel();
    if (this.upload.state === 'sending') this.upload.stop(reason ?? closedError('The upload was stopped'));
  }

  private onUploadOver(): void {
    // A write that failed is left for the reading side to report, since a response may have come first.
    if (this.upload.state !== 'source-failed') this.startHeadTimeout();
    // A source often stops because of the refusal, which must stay readable. The end tells the server of the cut.
    else if (this.isRefused && this.phase === 'body') this.wire.conn.end().catch(ignore);
    else this.fail(this.upload.error);
  }

  /** Aborts the connection, unless the exchange is over. Returns the first error. */
  private fail(error: unknown): unknown {
    if (this.phase === 'over') return this.failure?.error ?? error;
    this.failure = { error };
    this.stopUpload(error);
    this.wire.conn.abort(error);
    this.end('broken');
    return error;
  }

  private end(outcome: Outcome): void {
    if (this.phase === 'over') return;
    this.phase = 'over';
    this.owner.onExchangeOver(this, outcome);
  }
}

/** The head of a final response, and the exchange that has the rest. */
export interface Answer {
  readonly head: ResponseHead;
  readonly exchange: Exchange;
}
