import { Deferred, onAbort, waitRules, type WaitOptions } from '../cancel';
import { closedError, codeOf } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { clearTimeout, setTimeout } from '../time/timers';
import { ofType, type Rules } from '../validate';
import { BodyReader, type BodyOwner } from './body-reader';
import { clientRequests, clientResponses, publish } from './diagnostics';
import { blame, cutOff, malformed, tooSlow } from './errors';
import { asksToUpgrade, keepsAlive, opensTunnel, parseResponseHead, responseFraming, type ResponseHead } from './head';
import type { OutgoingRequest } from './request';
import { Transmission } from './transmission';
import type { Wire } from './wire';

export interface RequestOptions extends WaitOptions {
  /** Called with each 1xx response other than 101. */
  onInformational?: ((head: ResponseHead) => void) | undefined;
}

export const requestOptionRules: Rules<RequestOptions> = { ...waitRules, onInformational: ofType('function') };

/** What an exchange leaves of its connection. A `broken` one has been aborted. */
export type Outcome = 'reusable' | 'spent' | 'broken' | 'handed-over';

/** One request and its response, as a client sees them. The two are under way at the same time. */
export class Exchange implements BodyOwner {
  /** Resolves with whether the whole request was written. */
  readonly sent: Promise<boolean>;
  reader: BodyReader | undefined;
  /** Whether the connection went before a byte of a response, for no reason of ours. */
  unanswered = false;
  /** Whether the program is done with the response, so that the exchange will end without it. */
  closing = false;

  private readonly upload: Transmission;
  private permission: Deferred<undefined> | undefined;
  private continueTimer: NodeJS.Timeout | undefined;
  private phase: 'head' | 'body' | 'tunnel' | 'over' = 'head';
  private persistent = false;
  private failure: { readonly error: unknown } | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly request: OutgoingRequest,
    continueTimeout: number,
    private readonly onOver: (outcome: Outcome) => void,
  ) {
    const { head, message } = request;
    const text = `${head.method} ${head.target} HTTP/1.1\r\n${head.headers.serialize()}`;
    publish(clientRequests, wire.conn, head);
    if (message.framing !== 0 && head.headers.list('expect').includes('100-continue')) {
      this.permission = new Deferred();
      if (continueTimeout > 0) this.continueTimer = setTimeout(() => this.permitBody(), continueTimeout);
      wire.limitReads(wire.settings.headTimeout);
    }
    this.upload = new Transmission(wire, message, text, this.permission?.promise);
    this.sent = this.upload.done.then(
      () => this.onUploadOver(undefined),
      (error: unknown) => this.onUploadOver(error),
    );
  }

  /** `firstRead` is a `fillBuf` that was waiting already. */
  async readResponse(options: RequestOptions | undefined, firstRead?: Promise<Buffer>): Promise<ResponseHead> {
    const { wire, request } = this;
    const stopListening = onAbort(options?.signal, (reason) => this.fail(reason));
    try {
      options?.signal?.throwIfAborted();
      const head = await this.readFinalHead(options?.onInformational, firstRead);
      const framing = responseFraming(head, request.head.method);
      const tunnel = opensTunnel(request.head.method, head.status);
      if (head.status === 101 && !asksToUpgrade(request.head)) throw malformed('A 101 response came unasked');
      publish(clientResponses, wire.conn, request.head, head);
      this.persistent =
        framing !== 'until-close' && keepsAlive(head.version, head.headers) && keepsAlive('1.1', request.head.headers);
      // After a success the server may well be reading on, but any other answer means that it does not want the rest.
      if (head.status >= 300 || this.permission !== undefined) this.stopUpload();
      if (tunnel && !(await this.sent)) throw malformed('The server switched protocols before it had the request');
      if (framing !== 0) this.reader = await BodyReader.open(wire, framing, this);
      if (this.failure !== undefined) throw this.failure.error;
      if (tunnel) this.phase = 'tunnel';
      else if (framing === 0) this.onBodyEnded();
      return head;
    } catch (error) {
      const { headTimeout } = wire.settings;
      throw this.fail(blame('server', wire.timedOut ? tooSlow('The response', 'headTimeout', headTimeout) : error));
    } finally {
      stopListening();
    }
  }

  /** The duplexer, if the response opened a tunnel that has been neither taken nor closed. */
  takeTunnel(): BufDuplexer | undefined {
    if (this.phase !== 'tunnel') return undefined;
    this.end('handed-over');
    return this.wire.leave();
  }

  /** The program has no more use for the response. */
  abandon(): void {
    if (this.phase === 'tunnel') this.end('spent');
    else this.reader?.discard();
  }

  onBodyDiscarded(reader: BodyReader): void {
    if (this.closing) return;
    this.closing = true;
    void reader.skip(Infinity, false).then((ended) => {
      if (!ended) this.fail(closedError('The body has been discarded'));
    });
  }

  onBodyEnded(): void {
    this.closing = true;
    if (this.upload.state === 'sending') void this.sent.then(() => this.onBodyEnded());
    else if (this.upload.state !== 'sent') this.fail(closedError('The request was not sent to its end'));
    else this.end(this.persistent ? 'reusable' : 'spent');
  }

  onBodyFailed(error: unknown): void {
    this.fail(error);
  }

  private async readFinalHead(
    onInformational: RequestOptions['onInformational'],
    firstRead: Promise<Buffer> | undefined,
  ): Promise<ResponseHead> {
    const { wire } = this;
    await this.awaitAnswer(firstRead ?? wire.conn.fillBuf());
    for (;;) {
      const section = await wire.readHead();
      if (section === null) throw cutOff('The connection ended before the response head was whole');
      if (section === undefined) {
        this.startHeadTimeout();
        continue;
      }
      const head = parseResponseHead(section);
      if (head.status >= 200 || head.status === 101) {
        wire.unlimitReads();
        clearTimeout(this.continueTimer);
        this.phase = 'body';
        return head;
      }
      if (head.status === 100) this.permitBody();
      if (this.upload.state === 'sending' && this.permission === undefined) wire.unlimitReads();
      onInformational?.(head);
    }
  }

  private async awaitAnswer(read: Promise<Buffer>): Promise<void> {
    try {
      if ((await read).length === 0) throw cutOff('The connection ended with no response');
    } catch (error) {
      this.unanswered = this.failure === undefined && codeOf(error) !== 'ETIMEDOUT' && codeOf(error) !== 'ERR_CLOSED';
      throw error;
    }
  }

  private startHeadTimeout(): void {
    const { wire } = this;
    if (this.phase === 'head' && !wire.readsAreLimited) wire.limitReads(wire.settings.headTimeout);
  }

  private permitBody(): void {
    if (this.permission === undefined) return;
    clearTimeout(this.continueTimer);
    if (!this.wire.scanner.started) this.wire.unlimitReads();
    this.permission.resolve(undefined);
    this.permission = undefined;
  }

  private stopUpload(): void {
    clearTimeout(this.continueTimer);
    if (this.upload.state === 'sending') this.upload.stop(closedError('The upload was stopped'));
  }

  private onUploadOver(error: unknown): boolean {
    // A write that failed is left for the reading side to report, since a response may have come first.
    if (this.upload.state === 'source-failed') this.fail(error);
    else this.startHeadTimeout();
    return this.upload.state === 'sent';
  }

  /** Aborts the connection, unless the exchange is over. Returns the first error. */
  private fail(error: unknown): unknown {
    if (this.phase === 'over') return this.failure?.error ?? error;
    this.failure = { error };
    this.stopUpload();
    this.wire.conn.abort(error);
    this.end('broken');
    return error;
  }

  private end(outcome: Outcome): void {
    if (this.phase === 'over') return;
    this.phase = 'over';
    this.onOver(outcome);
  }
}
