import { Deferred, RESOLVED, signalOf, type WaitOptions } from '../cancel';
import { closedError, systemError } from '../errors';
import { checkOptions, integer } from '../validate';
import { sizeOf } from './arguments';
import { Inbox, Wakeup } from './inbox';
import type { Transport } from './transport';

export interface MemoryPairOptions {
  /** How many unread bytes each direction holds before writes wait. Default 64 KiB. */
  capacity?: number | undefined;
}

class MemoryTransport implements Transport {
  peer!: MemoryTransport;
  private readonly inbox = new Inbox();
  private readonly room = new Wakeup('write');
  private readonly failure = new Deferred<unknown>();
  readonly closed: Promise<unknown> = this.failure.promise;
  /** Why writes fail. */
  private refusal: { error: unknown } | undefined = undefined;
  private released = false;

  constructor(private readonly capacity: number) {}

  readInto(target: Uint8Array, options?: WaitOptions): Promise<number> {
    return this.inbox.readInto(target, options, () => this.peer.room.wake());
  }

  async writeSome(chunks: readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    const signal = signalOf(options);
    this.room.checkIdle();
    const { inbox } = this.peer;
    for (;;) {
      const size = sizeOf(chunks);
      if (this.refusal !== undefined) throw this.refusal.error;
      const count = Math.min(size, this.capacity - inbox.length);
      if (count > 0) inbox.push(Buffer.concat(chunks, count));
      if (count > 0 || size === 0) return count;
      await this.room.wait(signal);
    }
  }

  end(): Promise<void> {
    this.refuseWrites(closedError('The output has ended'));
    this.peer.inbox.finish('end');
    return RESOLVED;
  }

  close(): Promise<void> {
    if (this.release(closedError())) {
      this.peer.inbox.finish('end');
      this.peer.refuseWrites(systemError('EPIPE', 'write'));
    }
    return RESOLVED;
  }

  abort(reason?: unknown): void {
    if (!this.release(reason ?? closedError())) return;
    const error = systemError('ECONNRESET', 'read');
    this.peer.inbox.finish({ error });
    this.peer.refuseWrites(error);
    this.peer.failure.resolve(error);
  }

  /** Returns false if that has happened before. */
  private release(error: unknown): boolean {
    if (this.released) return false;
    this.released = true;
    this.inbox.destroy(error);
    this.refuseWrites(error);
    return true;
  }

  private refuseWrites(error: unknown): void {
    this.refusal ??= { error };
    this.room.wake();
  }
}

/**
 * Two connected transports that need no descriptor. They behave as sockets do: writes wait for a slow reader, a
 * write to a closed peer is `EPIPE`, and the peer of one that aborts reads what came before, then `ECONNRESET`.
 */
export function memoryPair(options?: MemoryPairOptions): [Transport, Transport] {
  checkOptions(options, { capacity: integer(1, 1 << 30) });
  const capacity = options?.capacity ?? 64 << 10;
  const [a, b] = [new MemoryTransport(capacity), new MemoryTransport(capacity)];
  a.peer = b;
  b.peer = a;
  return [a, b];
}
