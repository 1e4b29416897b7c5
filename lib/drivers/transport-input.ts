import { heapPool, type LentBlock } from '../bytes/pool';
import { asFailure } from '../errors';
import { nextTurn } from '../time/timers';
import { checkCount } from '../transport/arguments';
import type { Transport } from '../transport/transport';

/** A transport that is always ready would otherwise keep the event loop from turning. */
const READS_PER_TURN = 256;

export interface ReadObserver {
  /** `bytes` is valid only during the call, and empty at the end of the input. */
  onRead(bytes: Uint8Array): void;
  onReadFailed(error: unknown): void;
  /** Follows either of those, or comes alone after a cancellation. */
  onReadSettled(): void;
}

/**
 * The one read under way on a transport. It reads into a block of its own, never into a ring, so a transport that
 * outlasts or ignores a cancellation can neither lose bytes nor overwrite any.
 */
export class TransportInput {
  /** Settles, never rejecting, after the observer has been told the outcome. */
  pending: Promise<void> | undefined = undefined;
  private controller: AbortController | undefined = undefined;
  private block: LentBlock | undefined = undefined;
  private reads = 0;

  constructor(
    private readonly transport: Transport,
    private readonly observer: ReadObserver,
  ) {}

  /** Reads up to `size` bytes, or straight into `target`. */
  start(size: number, target?: Uint8Array): void {
    const { signal } = (this.controller ??= new AbortController());
    const into = target ?? (this.block = heapPool.borrow(size)).bytes.subarray(0, size);
    this.pending = this.read(into, signal).then(
      (count) => {
        const { block } = this;
        this.pending = this.block = undefined;
        this.observer.onRead(into.subarray(0, count));
        if (block !== undefined) heapPool.giveBack(block);
        this.observer.onReadSettled();
      },
      (error: unknown) => {
        this.pending = undefined;
        this.abandonBlock();
        if (!signal.aborted) this.observer.onReadFailed(asFailure(error));
        this.observer.onReadSettled();
      },
    );
  }

  cancel(): void {
    if (this.pending === undefined) return;
    this.abandonBlock();
    this.controller?.abort();
    this.controller = undefined;
  }

  /** The transport may never let go of it. */
  private abandonBlock(): void {
    if (this.block !== undefined) heapPool.abandon(this.block);
    this.block = undefined;
  }

  private async read(target: Uint8Array, signal: AbortSignal): Promise<number> {
    if (++this.reads % READS_PER_TURN === 0) await nextTurn().then(() => signal.throwIfAborted());
    return checkCount(await this.transport.readInto(target, { signal }), 'readInto', 0, target.length);
  }
}
