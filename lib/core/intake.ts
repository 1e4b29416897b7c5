import { abandon, borrow, giveBack } from '../bytes/pool';
import { asFailure, codedError } from '../errors';
import { nextTurn } from '../time/timers';
import type { Transport } from '../transport/transport';
import { show } from '../validate';

/** A transport that is always ready would otherwise keep the event loop from turning. */
const READS_PER_TURN = 256;

export interface IntakeOwner {
  /** `bytes` is valid only during the call, and empty at the end of the input. */
  onInput(bytes: Uint8Array, direct: boolean): void;
  onInputError(error: unknown): void;
  /** A cancelled read has settled with nothing. */
  onIntakeIdle(): void;
}

export function checkCount(count: unknown, call: string, min: number, max: number): asserts count is number {
  if (typeof count === 'number' && Number.isInteger(count) && count >= min && count <= max) return;
  throw codedError(
    'ERR_TRANSPORT',
    `The transport's ${call}() returned ${show(count)}, not a count from ${min} to ${max}`,
  );
}

/**
 * The one read under way on a transport that has no port. It reads into a block of its own, never into the ring,
 * so a transport that outlasts or ignores a cancellation can neither lose bytes nor overwrite any.
 */
export class Intake {
  /** Settles, never rejecting, after the owner has been told the outcome. */
  pending: Promise<void> | undefined;
  private controller = new AbortController();
  private borrowed = 0;
  private reads = 0;

  constructor(
    private readonly transport: Transport,
    private readonly owner: IntakeOwner,
  ) {}

  /** Reads up to `size` bytes, or straight into `target`. */
  start(size: number, target?: Uint8Array): void {
    if (this.controller.signal.aborted) this.controller = new AbortController();
    const block = target === undefined ? borrow(size) : undefined;
    this.borrowed = block?.length ?? 0;
    const into = block?.subarray(0, size) ?? (target as Uint8Array);
    const { signal } = this.controller;
    this.pending = this.read(into, signal).then(
      (count) => {
        this.pending = undefined;
        const borrowed = this.takeBorrowed();
        this.owner.onInput(into.subarray(0, count), block === undefined);
        if (block !== undefined && borrowed > 0) giveBack(block, borrowed);
      },
      (error: unknown) => {
        this.pending = undefined;
        abandon(this.takeBorrowed());
        if (signal.aborted) this.owner.onIntakeIdle();
        else this.owner.onInputError(asFailure(error));
      },
    );
  }

  cancel(): void {
    if (this.pending === undefined) return;
    // The transport may never let go of the block.
    abandon(this.takeBorrowed());
    this.controller.abort();
  }

  private takeBorrowed(): number {
    const { borrowed } = this;
    this.borrowed = 0;
    return borrowed;
  }

  private async read(target: Uint8Array, signal: AbortSignal): Promise<number> {
    if (++this.reads % READS_PER_TURN === 0) await nextTurn().then(() => signal.throwIfAborted());
    const count = await this.transport.readInto(target, { signal });
    checkCount(count, 'readInto', 0, target.length);
    return count;
  }
}
