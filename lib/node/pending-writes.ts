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

/** Whether every write that went into the ring is known to have left it, and the driver too. */
export function isFlushed({ sender, writer, driver }: Channel): boolean {
  return sender.buffer.ring.length === 0 && !writer.ringWasDropped && !mayHoldOutput(driver);
}

/** What one callback throws must not keep the next from running. */
function callAlone(callback: () => void): void {
  try {
    callback();
  } catch (thrown) {
    nextTick(() => {
      throw thrown;
    });
  }
}

let afterSending: (() => void)[] = [];

function sendBatch(): void {
  const due = afterSending;
  afterSending = [];
  endTurnEarly();
  for (const task of due) callAlone(task);
}

/** Runs `task` once the callbacks that are queued have run, and the output of them all has been sent together. */
export function afterBatch(task: () => void): void {
  if (afterSending.push(task) === 1) queueCallback(sendBatch);
}

/** The callbacks of a stream that wait until the kernel has its output. Each runs in the context of its write. */
export class PendingWrites {
  /** Of writes that are in the ring, oldest first. */
  private buffered: Waiter[] = [];
  /** Of the one write, or end, that the stream is waiting for. */
  private write: Waiter | undefined = undefined;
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
    if (batchContinues()) afterBatch(() => this.sendBuffered());
    else this.sendBuffered();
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

  private sendBuffered(): void {
    const { channel } = this;
    const count = this.buffered.length;
    if (!channel.sender.idle || !isFlushed(channel)) channel.sender.drain();
    const sending = isFlushed(channel) ? RESOLVED : attempt(() => channel.writer.whenSent(true));
    if (sending === RESOLVED) this.onSent(count);
    else this.after(sending, () => this.onSent(count));
  }

  private onSent(count: number): void {
    const due = this.buffered;
    this.buffered = due.length > count ? due.splice(count) : [];
    if (this.buffered.length > 0) queueCallback(() => this.sendBuffered());
    this.callBack(due);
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
    for (const { callback, context } of due) {
      callAlone(() => context.runInAsyncScope(callback, undefined, error as Error | undefined));
    }
  }
}
