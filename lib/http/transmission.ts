import type { FileHandle } from 'node:fs/promises';

import type { WriteData } from '../bytes/payload';
import { Deferred, RESOLVED } from '../cancel';
import { asFailure, codedError, codeOf } from '../errors';
import { nextTurn } from '../time/timers';
import { toBytes } from '../validate';
import type { HttpBody } from './body';
import type { Chunks } from './codings';
import type { Outgoing } from './outgoing';
import { isFile } from './source';
import { onStall } from './stall';
import type { Wire } from './wire';

/** A source that always has its next piece ready would otherwise keep timers and other connections waiting. */
const PIECES_PER_TURN = 512;

/** What a message that is on its way out can wait for: the body's source, or the peer to take more. */
type Party = 'source' | 'peer';

function lengthMismatch(length: number, actual: string): Error {
  return codedError('ERR_HTTP_LENGTH_MISMATCH', `Content-Length is ${length}, but the body has ${actual} bytes`);
}

/** One message on its way out. It can be stopped even while it waits for the body's source or for the peer. */
export class Transmission {
  /** `source-failed`: the program's stream broke off. `stopped`: the connection did, or `stop` was called. */
  state: 'sending' | 'sent' | 'source-failed' | 'stopped' = 'sending';
  /** Why the message was not sent to its end. */
  error: unknown = undefined;
  /** `either`: the body passes from socket to socket, out of sight. */
  private waitingFor: Party | 'either' | 'permission' = 'peer';
  private pieces = 0;
  private outcome: Deferred<boolean> | undefined = undefined;
  private stopWatching: Set<() => void> | undefined = undefined;

  /** The body waits for `permission`, if there is one. A message that fits in the ring is sent when this returns. */
  constructor(
    private readonly wire: Wire,
    private readonly message: Outgoing,
    head: string | Buffer,
    permission?: Promise<unknown>,
  ) {
    if (message.chunks === undefined && permission === undefined) {
      const written = wire.writeMessage(head, message.content);
      if (written === RESOLVED) this.state = 'sent';
      else this.settleAfter(written, 'stopped');
    } else {
      if (!message.replayable) wire.watchClosed((reason) => this.stop(reason));
      this.settleAfter(this.stream(head, permission), 'source-failed');
    }
  }

  /** Resolves when it is over, with whether the whole message was written. */
  get sent(): Promise<boolean> {
    if (this.state !== 'sending') return Promise.resolve(this.state === 'sent');
    return (this.outcome ??= new Deferred()).promise;
  }

  stop(reason: unknown): void {
    this.settle('stopped', reason);
  }

  /** Calls `listener` whenever the message has waited `time` for `party` with nothing moving. 0 means never. */
  whenStalled(party: Party, time: number, listener: () => void): void {
    if (this.state !== 'sending' || time === 0) return;
    const progress = (): number | undefined => (this.waitsFor(party) ? this.pieces + this.wire.progress : undefined);
    (this.stopWatching ??= new Set()).add(onStall(progress, time, listener));
  }

  private waitsFor(party: Party): boolean {
    return party === (this.waitingFor === 'either' ? (this.wire.isBackedUp ? 'peer' : 'source') : this.waitingFor);
  }

  private settleAfter(work: Promise<void>, onFailure: Transmission['state']): void {
    work.then(
      () => this.settle('sent', undefined),
      (error: unknown) => this.settle(onFailure, asFailure(error)),
    );
  }

  private settle(state: Transmission['state'], error: unknown): void {
    if (this.state !== 'sending') return;
    this.state = state;
    this.error = error;
    this.stopWatching?.forEach((stop) => stop());
    this.wire.unwatchClosed();
    if (state !== 'sent') this.message.release();
    this.outcome?.resolve(state === 'sent');
  }

  /** Returns whether to go on. */
  private async write(data: WriteData): Promise<boolean> {
    this.waitingFor = 'peer';
    try {
      if (this.state === 'sending') await this.wire.write(data);
    } catch (error) {
      this.stop(error);
    }
    return this.state === 'sending';
  }

  private async stream(head: string | Buffer, permission: Promise<unknown> | undefined): Promise<void> {
    const { message } = this;
    if (!(await this.write(head))) return;
    this.waitingFor = 'permission';
    if (permission !== undefined) await permission;
    if (this.state !== 'sending') return;
    const { verbatim } = message;
    if (isFile(verbatim)) await this.sendFile(verbatim, message.framing as number);
    else if (verbatim?.canCopyTo(this.wire) === true) await this.copy(verbatim);
    else await this.sendPieces(message.chunks ?? [message.content]);
  }

  private async copy(body: HttpBody): Promise<void> {
    this.waitingFor = 'either';
    this.whenStalled('source', body.timeout, () => this.settle('source-failed', body.timeOut()));
    await body.copyTo(this.wire).catch((error: unknown) => this.onTransferFailed(error));
  }

  private async sendFile(file: FileHandle, length: number): Promise<void> {
    this.waitingFor = 'peer';
    await this.wire.sendFile(file, length).catch((error: unknown) => {
      if (codeOf(error) === 'ERR_UNEXPECTED_EOF') throw lengthMismatch(length, 'fewer');
      this.onTransferFailed(error);
    });
    this.message.release();
  }

  /** For a call that both reads the source and writes. Throws unless it was the writing that failed. */
  private onTransferFailed(error: unknown): void {
    if (!this.wire.outputFailed) throw error;
    this.stop(error);
  }

  private async sendPieces(chunks: Chunks): Promise<void> {
    const { framing } = this.message;
    let size = 0;
    this.waitingFor = 'source';
    for await (const chunk of chunks) {
      const bytes = toBytes(chunk, 'A piece of the body');
      size += bytes.length;
      if (typeof framing === 'number' && size > framing) throw lengthMismatch(framing, 'more');
      // An empty chunk would end the body.
      if (bytes.length > 0) {
        await this.write(framing === 'chunked' ? [`${bytes.length.toString(16)}\r\n`, bytes, '\r\n'] : bytes);
      }
      if (++this.pieces % PIECES_PER_TURN === 0) await nextTurn();
      if (this.state !== 'sending') return;
      this.waitingFor = 'source';
    }
    if (typeof framing === 'number' && size < framing) throw lengthMismatch(framing, String(size));
    if (framing === 'chunked') await this.write(this.message.ending());
  }
}
