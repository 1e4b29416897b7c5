import { ignore, rangeError, typeError } from '../errors';
import { show } from '../validate';
import { HttpBody } from './body';
import { BodyReader, type BodyOwner } from './body-reader';
import { checkDecodable, effective } from './codings';
import { unsupported } from './errors';
import {
  asksToUpgrade,
  keepsAlive,
  opensTunnel,
  requestFraming,
  type Framing,
  type RequestHead,
  type ResponseHead,
} from './head';
import type { Outgoing } from './outgoing';
import { prepareBareHead, type HttpHeadInit } from './response';
import type { Wire } from './wire';

/** A request that a server received. */
export interface HttpRequest extends RequestHead {
  /** It can be read until the response has been sent. The first read sends `100 Continue` if the client awaits it. */
  readonly body: HttpBody;
  /** Whether it is a CONNECT or an Upgrade request, which `upgrade()` can accept. */
  readonly wantsUpgrade: boolean;
}

/** What a server keeps of one request until it has answered it and is past its body. */
export class Incoming implements BodyOwner {
  /** Whether the client holds its body back until it is told to go on. */
  awaitsContinue = false;
  private reader: BodyReader | undefined;
  private body: HttpBody | undefined;

  constructor(
    private readonly wire: Wire,
    readonly head: RequestHead,
  ) {}

  get hasUnreadBody(): boolean {
    return this.reader !== undefined && !this.reader.ended;
  }

  /** Throws an `HttpError` for a request that cannot be served. */
  check(): Framing {
    const { headers, version } = this.head;
    const framing = requestFraming(this.head);
    if (framing === 'chunked') checkDecodable(effective(headers.transferCodings), this.wire.settings.codings, 501);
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
    const { method, target, version, headers } = this.head;
    const body = (this.body = new HttpBody(this.wire, headers, this.reader));
    return { method, target, version, headers, body, wantsUpgrade: method === 'CONNECT' || asksToUpgrade(this.head) };
  }

  onBodyWanted(): void {
    if (!this.awaitsContinue) return;
    this.awaitsContinue = false;
    // If this fails, so does the read that follows.
    this.wire.write('HTTP/1.1 100 Continue\r\n\r\n').catch(ignore);
  }

  /** To be called just before the final response is written. Returns whether another request may follow it. */
  settle({ status, headers }: ResponseHead, message: Outgoing, maxSkipBytes: number): boolean {
    const { head, reader } = this;
    // A stream may yet read the body, as an echo does, and by then it is too late to ask for it.
    const mayRead = reader !== undefined && !message.replayable && status < 300;
    if (mayRead) this.onBodyWanted();
    // A client that was not told to go on may send its body or may not, so what comes next could be either.
    const uncertain = this.awaitsContinue;
    this.awaitsContinue = false;
    // After a refused CONNECT, what the client has sent for the tunnel must not be read as requests.
    if (uncertain || head.method === 'CONNECT' || message.framing === 'until-close') return false;
    if (!keepsAlive(head.version, head.headers) || !keepsAlive('1.1', headers)) return false;
    return reader === undefined || (mayRead ? reader.failure === undefined : reader.canSkip(maxSkipBytes));
  }

  /** Takes the body from the program and drops its rest. Returns whether it ended within `limit`. */
  async skipBody(limit: number): Promise<boolean> {
    this.body?.discard();
    return (await this.reader?.skip(limit, true)) ?? true;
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
}
