import { Duplex } from 'node:stream';

import { systemError } from '../../errors';
import { nextTurn } from '../../time/timers';

type Callback = (error?: Error | null) => void;

/** One end of a socket pair. Node cannot make those, so the two are joined in memory. */
export class PairedStream extends Duplex {
  private peer!: PairedStream;
  /** Completes the write that filled the peer. */
  private blocked: Callback | undefined = undefined;

  static pair(): [PairedStream, PairedStream] {
    const [one, other] = [new PairedStream(), new PairedStream()];
    one.peer = other;
    other.peer = one;
    return [one, other];
  }

  override _read(): void {
    this.peer.unblock();
  }

  /** As on a socket, the peer hears of it from the event loop, and not from inside this call. */
  override _write(chunk: Buffer, _encoding: string, done: Callback): void {
    void nextTurn().then(() => {
      this.blocked = done;
      if (this.destroyed || this.peer.destroyed) this.unblock(systemError('EPIPE', 'write'));
      else if (this.peer.push(chunk)) this.unblock();
    });
  }

  override _final(done: Callback): void {
    this.peer.push(null);
    done();
  }

  override _destroy(error: Error | null, done: Callback): void {
    if (!this.writableFinished) this.peer.push(null);
    this.peer.unblock(systemError('EPIPE', 'write'));
    done(error);
  }

  resetAndDestroy(): void {
    this.peer.destroy(systemError('ECONNRESET', 'read'));
    this.destroy();
  }

  private unblock(error?: Error): void {
    const { blocked } = this;
    this.blocked = undefined;
    blocked?.(error);
  }
}
