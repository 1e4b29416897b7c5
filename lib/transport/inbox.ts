import { abortable, Deferred, signalOf, type WaitOptions } from '../cancel';
import { codedError } from '../errors';
import { checkTarget } from './arguments';

/** Wakes the one call that waits for something to change. */
export class Wakeup {
  private waiter: Deferred<undefined> | undefined = undefined;

  constructor(private readonly call: 'read' | 'write') {}

  checkIdle(): void {
    if (this.waiter !== undefined) throw codedError('ERR_BUSY', `Another ${this.call} is waiting`);
  }

  async wait(signal: AbortSignal | undefined): Promise<void> {
    this.checkIdle();
    this.waiter = new Deferred();
    try {
      await abortable(this.waiter.promise, signal);
    } finally {
      this.waiter = undefined;
    }
    signal?.throwIfAborted();
  }

  wake(): void {
    this.waiter?.resolve(undefined);
  }
}

/** Input that has arrived and not been read, followed by how it ended. */
export class Inbox {
  /** Bytes held. */
  length = 0;
  /** What follows the bytes. The first outcome stays. */
  outcome: 'end' | { error: unknown } | undefined = undefined;
  readonly changed = new Wakeup('read');
  private chunks: Uint8Array[] = [];

  /** Whether `take` can answer. */
  get ready(): boolean {
    return this.length > 0 || this.outcome !== undefined;
  }

  /** The inbox keeps `chunk`. */
  push(chunk: Uint8Array): void {
    if (this.outcome !== undefined || chunk.length === 0) return;
    this.chunks.push(chunk);
    this.length += chunk.length;
    this.changed.wake();
  }

  /** Puts `chunk` before all that is held. */
  unshift(chunk: Uint8Array): void {
    this.chunks.unshift(chunk);
    this.length += chunk.length;
  }

  /** Drops what is held. */
  clear(): void {
    this.chunks = [];
    this.length = 0;
  }

  finish(outcome: 'end' | { error: unknown }): void {
    this.outcome ??= outcome;
    this.changed.wake();
  }

  /** Drops what is held, and fails every read from now on. */
  destroy(error: unknown): void {
    this.clear();
    this.outcome = { error };
    this.changed.wake();
  }

  /** `Transport.readInto`, for an inbox that is filled unasked. `onTaken` may ask for more. */
  async readInto(target: Uint8Array, options: WaitOptions | undefined, onTaken: () => void): Promise<number> {
    const signal = signalOf(options);
    this.changed.checkIdle();
    checkTarget(target);
    while (!this.ready) await this.changed.wait(signal);
    checkTarget(target);
    const count = this.take(target);
    onTaken();
    return count;
  }

  /** Moves as much as fits into `target`. With nothing held, returns 0 or throws the error. */
  take(target: Uint8Array): number {
    if (this.length === 0 && typeof this.outcome === 'object') throw this.outcome.error;
    let count = 0;
    let emptied = 0;
    for (const chunk of this.chunks) {
      const part = chunk.subarray(0, target.length - count);
      target.set(part, count);
      count += part.length;
      if (part.length < chunk.length) {
        this.chunks[emptied] = chunk.subarray(part.length);
        break;
      }
      emptied++;
    }
    this.chunks.splice(0, emptied);
    this.length -= count;
    return count;
  }
}
