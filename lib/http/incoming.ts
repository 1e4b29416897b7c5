import { Deferred, onAbort, RESOLVED } from '../cancel';
import { ignore, rangeError, typeError } from '../errors';
import { show } from '../validate';
import { HttpBody } from './body';
import { BodyReader, type BodyOwner } from './body-reader';
import { effective, whyUndecodable } from './codings';
import { tooLarge, unsupported } from './errors';
import {
  asksToUpgrade,
  keepsAlive,
  opensTunnel,
  requestFraming,
  type Framing,
  type HttpVersion,
  type RequestHead,
  type ResponseHead,
} from './head';
import type { HttpHeaders } from './headers';
import type { Outgoing } from './outgoing';
import { prepareBareHead, type HttpHeadInit } from './response';
import type { Wire } from './wire';

/** A request that a server received. */
export interface HttpRequest extends RequestHead {
  /** It can be read until the response has been sent. The first read sends `100 Continue` if the client awaits it. */
  readonly body: HttpBody;
  /** Whether it is a CONNECT or an Upgrade request, which `upgrade()` can accept. */
  readonly wantsUpgrade: boolean;
  /**
   * Aborts with `ERR_HTTP_CLIENT_GONE` if the client resets the connection or ends its output before the response has
   * been written. With `allowHalfOpen`, an end does not count.
   */
  readonly signal: AbortSignal;
}

/** The server's side of a connection, as a request sees it. */
export interface RequestOwner {
  readonly wire: Wire;
  /** Aborts when the client has gone. */
  readonly departure: AbortSignal;
}

/** A class, so that `signal` costs nothing until it is asked for. */
class ReceivedRequest implements HttpRequest {
  readonly method: string;
  readonly target: string;
  readonly version: HttpVersion;
  readonly headers: HttpHeaders;
  readonly wantsUpgrade: boolean;
  readonly #incoming: Incoming;

  constructor(
    incoming: Incoming,
    readonly body: HttpBody,
  ) {
    const { head } = incoming;
    this.method = head.method;
    this.target = head.target;
    this.version = head.version;
    this.headers = head.headers;
    this.wantsUpgrade = head.method === 'CONNECT' || asksToUpgrade(head);
    this.#incoming = incoming;
  }

  get signal(): AbortSignal {
    return this.#incoming.signal;
  }
}

/** What a server keeps of one request until it has answered it and is past its body. */
export class Incoming implements BodyOwner {
  private readonly wire: Wire;
  /** Whether the client holds its body back until it is told to go on. */
  private awaitsContinue = false;
  private reader: BodyReader | undefined = undefined;
  private body: HttpBody | undefined = undefined;
  /** Set while an outgoing message is sending the body on. */
  private forwarding: Deferred<undefined> | undefined = undefined;
  private skipping: Promise<boolean> | undefined = undefined;
  private controller: AbortController | undefined = undefined;
  private stopListening = ignore;
  private answered = false;

  constructor(
    private readonly owner: RequestOwner,
    readonly head: RequestHead,
  ) {
    this.wire = owner.wire;
  }

  get hasUnreadBody(): boolean {
    return this.reader !== undefined && !this.reader.ended;
  }

  get isForwarded(): boolean {
    return this.forwarding !== undefined;
  }

  get signal(): AbortSignal {
    if (this.controller !== undefined) return this.controller.signal;
    const controller = (this.controller = new AbortController());
    if (this.answered) return controller.signal;
    const { departure } = this.owner;
    if (departure.aborted) controller.abort(departure.reason);
    else this.stopListening = onAbort(departure, (reason) => controller.abort(reason));
    return controller.signal;
  }

  /** Throws an `HttpError` for a request that cannot be served. */
  check(): Framing {
    const { headers, version } = this.head;
    const framing = requestFraming(this.head);
    if (framing === 'chunked') {
      const fault = whyUndecodable(effective(headers.transferCodings), this.wire.settings.codings, 501);
      if (fault !== undefined) throw fault;
    }
    if (headers.joined('expect') !== undefined && version === '1.1') {
      const expectations = headers.list('expect');
      const unknown = expectations.find((expectation) => expectation !== '100-continue');
      if (unknown !== undefined) throw unsupported(417, `The expectation ${show(unknown)} is not supported`);
      this.awaitsContinue = expectations.length > 0 && framing !== 0;
    }
    return framing;
  }

  async borrowInput(framing: Framing): Promise<void> {
    this.reader = await BodyReader.open(this.wire, framing, this);
  }

  toRequest(): HttpRequest {
    this.body = new HttpBody(this.wire, this.head.headers, this.reader);
    return new ReceivedRequest(this, this.body);
  }

  /** The program has sent `100 Continue` itself. */
  onContinueSent(): void {
    this.awaitsContinue = false;
  }

  /** The whole response is with the connection, so the client's leaving no longer concerns this request. */
  onAnswered(): void {
    this.answered = true;
    this.stopListening();
  }

  onBodyForwarded(): void {
    this.forwarding ??= new Deferred();
  }

  onBodyEnded(): void {
    this.endForwarding();
    if (!this.answered) this.wire.lookForEnd();
  }

  onBodyDiscarded(): void {
    this.endForwarding();
  }

  onBodyFailed(): void {
    this.endForwarding();
  }

  onBodyWanted(): void {
    if (!this.awaitsContinue) return;
    this.awaitsContinue = false;
    // If this fails, so does the read that follows.
    this.wire.write('HTTP/1.1 100 Continue\r\n\r\n').catch(ignore);
  }

  /**
   * To be called just before the final response is written. Returns whether another request may follow it, which
   * binds the server to get past the body however long that turns out to be.
   */
  settle({ status, headers }: ResponseHead, message: Outgoing, maxSkipBytes: number): boolean {
    const { head, reader } = this;
    const inUse = reader !== undefined && this.mayBeRead(reader, message);
    // Once the response has begun it is too late to ask for the body.
    if (inUse && status < 300) this.onBodyWanted();
    // A client that was not told to go on may send its body or may not, so what comes next could be either.
    const uncertain = this.awaitsContinue;
    this.awaitsContinue = false;
    const fits = reader === undefined || this.canGetPast(reader, inUse, status, maxSkipBytes);
    if (!inUse && this.hasUnreadBody && message.chunks !== undefined) void this.skipBody(Infinity);
    // After a refused CONNECT, what the client has sent for the tunnel must not be read as requests.
    if (!fits || uncertain || head.method === 'CONNECT' || message.framing === 'until-close') return false;
    return keepsAlive(head.version, head.headers) && keepsAlive('1.1', headers);
  }

  /**
   * For a response that is stuck because the client reads nothing until it has sent everything. Its stream may yet
   * read the body, so that is kept in memory if it fits.
   */
  async unblock(message: Outgoing): Promise<void> {
    const { reader } = this;
    if (reader === undefined || reader.ended || (this.isForwarded && message.source !== this.body)) return;
    if (!reader.discarded) {
      const { maxBodyBytes } = this.wire.settings;
      if (!(await reader.readAhead(maxBodyBytes)) || reader.touched) return;
      reader.discard(tooLarge(413, 'The body that came before the client read on', 'maxBodyBytes', maxBodyBytes));
    }
    await this.skipBody(Infinity);
  }

  /** Resolves once no outgoing message is sending the body on, with whether it has been read to its end. */
  async afterForwarding(): Promise<boolean> {
    await (this.forwarding?.promise ?? RESOLVED);
    return !this.hasUnreadBody;
  }

  /** Takes the body from the program and drops its rest. Resolves with whether it ended within `limit`. */
  skipBody(limit: number): Promise<boolean> {
    this.body?.discard();
    return (this.skipping ??= this.reader?.skip(limit) ?? Promise.resolve(true));
  }

  /** The head of the response that accepts the request's wish for a tunnel. */
  switchingHead(init: HttpHeadInit | undefined): ResponseHead {
    const { method, headers } = this.head;
    const connect = method === 'CONNECT';
    if (!connect && !asksToUpgrade(this.head)) throw typeError('The request is neither a CONNECT nor an Upgrade');
    const head = prepareBareHead(init, connect ? 200 : 101);
    if (!opensTunnel(method, head.status) || (connect && head.status === 101)) {
      throw rangeError(`The status must be ${connect ? '2xx' : '101'}, not ${head.status}`);
    }
    if (connect) return head;
    if (!head.headers.has('upgrade')) {
      if (headers.list('upgrade').length !== 1) throw typeError('The response needs an Upgrade header with its choice');
      head.headers.set('Upgrade', headers.get('upgrade'));
    }
    head.headers.set('Connection', 'Upgrade');
    return head;
  }

  private endForwarding(): void {
    this.forwarding?.resolve(undefined);
    this.forwarding = undefined;
  }

  /** Whether the body may be read during or after the response, as by an echo or a proxy. */
  private mayBeRead(reader: BodyReader, message: Outgoing): boolean {
    if (reader.discarded) return false;
    return this.isForwarded || message.isAsync || (reader.touched && !message.replayable);
  }

  /** Whether the rest of the body is no reason to close. Only a success waits for a rest of unknown length. */
  private canGetPast(reader: BodyReader, inUse: boolean, status: number, limit: number): boolean {
    const { deframer } = reader;
    if (reader.ended) return true;
    if (inUse && status < 300) return reader.failure === undefined;
    if (!reader.isFree || this.isForwarded) return false;
    if (deframer.framing !== 'chunked') return deframer.remaining <= limit;
    if (inUse) return false;
    this.body?.discard();
    const used = reader.skipBuffered(limit);
    return deframer.done || (status < 300 && used + Math.max(deframer.remaining, 1) <= limit);
  }
}
