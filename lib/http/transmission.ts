import type { WriteData } from '../bytes/payload';
import { Deferred } from '../cancel';
import { asFailure, codedError, ignore } from '../errors';
import { toBytes } from '../validate';
import type { Chunks } from './codings';
import { headData, type Outgoing } from './outgoing';
import type { Wire } from './wire';

function lengthMismatch(length: number, actual: string): Error {
  return codedError('ERR_HTTP_LENGTH_MISMATCH', `Content-Length is ${length}, but the body has ${actual} bytes`);
}

/** One message on its way out. It can be stopped even while it waits for the body's source or for the peer. */
export class Transmission {
  /** `source-failed`: the program's stream broke off. `stopped`: the connection did, or `stop` was called. */
  state: 'sending' | 'sent' | 'source-failed' | 'stopped' = 'sending';
  private readonly outcome = new Deferred<undefined>();

  /** The body waits for `permission`, if there is one. */
  constructor(
    private readonly wire: Wire,
    private readonly message: Outgoing,
    head: string,
    permission?: Promise<unknown>,
  ) {
    if (!message.replayable) wire.watchClosed((reason) => this.stop(reason));
    this.send(head, permission).then(
      () => this.settle('sent', undefined),
      (error: unknown) => this.settle('source-failed', asFailure(error)),
    );
  }

  /** Resolves once the whole message is written. */
  get done(): Promise<void> {
    return this.outcome.promise;
  }

  stop(reason: unknown): void {
    this.settle('stopped', reason);
  }

  private settle(state: Transmission['state'], error: unknown): void {
    if (this.state !== 'sending') return;
    this.state = state;
    if (!this.message.replayable) this.wire.watchClosed(ignore);
    if (state === 'sent') {
      this.outcome.resolve(undefined);
    } else {
      this.message.release();
      this.outcome.reject(error);
    }
  }

  /** Returns whether to go on. */
  private async write(data: WriteData): Promise<boolean> {
    try {
      if (this.state === 'sending') await this.wire.write(data);
    } catch (error) {
      this.stop(error);
    }
    return this.state === 'sending';
  }

  private async send(head: string, permission: Promise<unknown> | undefined): Promise<void> {
    const { message } = this;
    if (message.chunks === undefined && permission === undefined) {
      await this.write(message.withContent(head));
    } else if (await this.write(headData(head))) {
      await permission;
      if (this.state === 'sending') await this.sendBody(message.chunks ?? [message.content]);
    }
  }

  private async sendBody(chunks: Chunks): Promise<void> {
    const { framing } = this.message;
    let size = 0;
    for await (const chunk of chunks) {
      const bytes = toBytes(chunk, 'A piece of the body');
      // An empty chunk would end the body.
      if (bytes.length === 0 && this.state === 'sending') continue;
      size += bytes.length;
      if (typeof framing === 'number' && size > framing) throw lengthMismatch(framing, 'more');
      const data = framing === 'chunked' ? [`${bytes.length.toString(16)}\r\n`, bytes, '\r\n'] : bytes;
      if (!(await this.write(data))) return;
    }
    if (typeof framing === 'number' && size < framing) throw lengthMismatch(framing, String(size));
    if (framing === 'chunked') await this.write(this.message.ending());
  }
}
