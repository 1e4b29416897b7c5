import { RESOLVED } from '../cancel';
import { codedError } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { HttpBody } from './body';
import type { BodyReader } from './body-reader';
import type { Answer, Exchange } from './exchange';
import type { HttpVersion, ResponseHead } from './head';
import type { HttpHeaders } from './headers';

/** The last resort for a response that is dropped unread, which would hold its connection for good. */
const dropped = new FinalizationRegistry<Exchange>((exchange) => exchange.abandon());

/** A response that a client received. Read its body to the end or discard it: until then it holds the connection. */
export class HttpResponse implements ResponseHead, AsyncDisposable {
  readonly status: number;
  readonly reason: string;
  readonly version: HttpVersion;
  readonly headers: HttpHeaders;
  readonly body: HttpBody;
  /** Resolves with whether the whole request was written, which after an early response it may not be. Never rejects. */
  readonly sent: Promise<boolean>;
  private readonly exchange: Exchange;

  /** @internal */
  constructor({ head, exchange }: Answer, reader: BodyReader | undefined) {
    this.status = head.status;
    this.reason = head.reason;
    this.version = head.version;
    this.headers = head.headers;
    this.body = new HttpBody(exchange.wire, head.headers, reader);
    this.sent = exchange.upload.sent;
    this.exchange = exchange;
    if (!exchange.closing) dropped.register(this.body, exchange);
  }

  /** @internal */
  static async open(answer: Answer): Promise<HttpResponse> {
    return new HttpResponse(answer, await answer.exchange.openBody());
  }

  /**
   * After a 101, or a 2xx to CONNECT: the duplexer, with whatever came after the head still buffered. It is then
   * yours to close. Otherwise discards the response and throws `ERR_HTTP_NOT_UPGRADED`.
   */
  upgrade(): BufDuplexer {
    const tunnel = this.exchange.takeTunnel();
    if (tunnel !== undefined) return tunnel;
    this.discard();
    throw codedError('ERR_HTTP_NOT_UPGRADED', `The ${this.status} response has no connection to hand over`);
  }

  /** Discards the body, or closes a tunnel that was not taken. */
  discard(): void {
    this.body.discard();
    this.exchange.abandon();
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.discard();
    return RESOLVED;
  }
}
