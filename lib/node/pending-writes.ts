import type { AsyncResource } from 'node:async_hooks';

import { attempt, RESOLVED } from '../cancel';
import type { Channel } from '../core/channel';
import { mayHoldOutput } from '../drivers/driver';
import { systemError } from '../errors';
import { batchContinues, currentContext, endTurnEarly, nextTick, queueCallback } from '../time/callbacks';

export type Callback = (error?: Error | null) => void;

export interface PendingWritesObserver {
  /** `waitsForPeer` or `isEmpty` may have changed. */
  onPendingChange(): void;
  /** Sending has failed. The callbacks wait for `failAll`. */
  onWriteError(error: unknown): void;
}

interface Waiter {
  readonly callback: Callback;
  readonly context: AsyncResource;
}

/** Whether every write that was taken is known to have left the connection, and its driver too. */
export function isFlushed({ writer, driver }: Channel): boolean {
  return !writer.droppedBytes && !mayHoldOutput(driver);
}

/** What one callback throws must not keep the next from running. */
function call({ callback, context }: Waiter, error?: unknown): void {
  try {
    context.runInAsyncScope(callback, undefined, error as Error | undefined);
  } catch (thrown) {
    nextTick(() => {
      throw thrown;
    });
  }
}

/** The callbacks of a stream that wait until the kernel has its output. Each runs in the context of its write. */
export class PendingWrites {
  private static readonly batch: PendingWrites[] = [];
  /** Of writes that are in the ring, oldest first. */
  private readonly buffered: Waiter[] = [];
  /** Of the one write, or end, that the stream is waiting for. */
  private write: Waiter | undefined;
  private waits = 0;

  constructor(
    private readonly channel: Channel,
    private readonly observer: PendingWritesObserver,
  ) {}

  get isEmpty(): boolean {
    return this.buffered.length === 0 && this.write === undefined;
  }

  get waitsForPeer(): boolean {
    return this.waits > 0;
  }

  awaitWrite(sending: Promise<void>, callback: Callback): void {
    const waiter = (this.write = { callback, context: currentContext() });
    this.after(sending, () => this.callBack(this.write === waiter ? this.takeWrite() : []));
  }

  /** Sends the ring now, unless other connections are about to have output too: one batch is cheaper for all. */
  awaitBuffered(callback: Callback): void {
    if (this.buffered.push({ callback, context: currentContext() }) > 1) return;
    if (!batchContinues()) this.sendBuffered();
    else if (PendingWrites.batch.push(this) === 1) queueCallback(() => PendingWrites.sendBatch());
  }

  /** The write that waits has been given up. Its callback gets `ECANCELED` in the next tick. */
  cancelWrite(): void {
    const due = this.takeWrite();
    nextTick(() => this.callBack(due, systemError('ECANCELED', 'write')));
  }

  /** Calls every callback now, with `error` or else `ECANCELED`. */
  failAll(error: unknown): void {
    this.callBack([...this.buffered.splice(0), ...this.takeWrite()], error ?? systemError('ECANCELED', 'write'));
  }

  private takeWrite(): Waiter[] {
    const due = this.write === undefined ? [] : [this.write];
    this.write = undefined;
    return due;
  }

  private static sendBatch(): void {
    endTurnEarly();
    for (const each of PendingWrites.batch.splice(0)) each.sendBuffered();
  }

  private sendBuffered(): void {
    const { writer, sender } = this.channel;
    const count = this.buffered.length;
    const onSent = (): void => {
      const due = this.buffered.splice(0, count);
      if (this.buffered.length > 0) queueCallback(() => this.sendBuffered());
      this.callBack(due);
    };
    sender.drain();
    const sending = isFlushed(this.channel) ? RESOLVED : attempt(() => writer.whenSent(true));
    if (sending === RESOLVED) onSent();
    else this.after(sending, onSent);
  }

  private after(sending: Promise<void>, onSent: () => void): void {
    this.waits++;
    this.observer.onPendingChange();
    sending.then(
      () => {
        queueCallback(() => {
          this.waits--;
          onSent();
        });
      },
      (error: unknown) => this.observer.onWriteError(error),
    );
  }

  private callBack(due: Waiter[], error?: unknown): void {
    this.observer.onPendingChange();
    for (const waiter of due) call(waiter, error);
  }
}
