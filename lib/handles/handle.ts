import { attempt, RESOLVED, signalOf, waitRules, type WaitOptions } from '../cancel';
import type { Channel } from '../core/channel';
import { movedError } from '../errors';
import { checkOptions, oneOf } from '../validate';

/** The directions that `shutdown` ends. */
export type Direction = 'read' | 'write' | 'both';

/** @internal An `owner` waits for loans, a `loan` does not, and a `moved` handle can only close. */
export type Role = 'owner' | 'loan' | 'moved';

const checkDirection = oneOf('read', 'write', 'both');

/** What every handle on a connection can do: end it. All these calls may be made any number of times. */
export abstract class Handle<Inner> implements AsyncDisposable {
  /** The transport underneath. */
  readonly inner: Inner;
  /** @internal */
  readonly channel: Channel;
  /** @internal */
  role: Role;

  /** @internal */
  constructor(channel: Channel, inner: Inner, role: Role = 'owner') {
    this.role = role;
    this.channel = channel;
    this.inner = inner;
  }

  /** Resolves once the transport is released: with `undefined`, or with the error that ended it. Never rejects. */
  get closed(): Promise<unknown> {
    return this.channel.closed;
  }

  /**
   * Lets a connection that is another's transport hold that one's timeouts off.
   * @internal
   */
  get progress(): number {
    return this.channel.progress;
  }

  /**
   * Sends all that was written, then tells the peer that nothing more will be. Reading goes on, and the transport
   * is released once the peer has ended too. Rejects with the connection's error, or `ERR_MOVED`.
   * Cancelling stops the wait; the output still ends, unless the call was waiting for a loan.
   */
  end(options?: WaitOptions): Promise<void> {
    return attempt(() => {
      const signal = signalOf(options);
      const { writer } = this.usable();
      const end = (): Promise<void> => writer.end(signal);
      return this.role === 'owner' && writer.lock !== undefined ? writer.lock.run(end, signal) : end();
    });
  }

  /**
   * `'write'` is `end()`. `'read'` drops buffered and later input, and reads find the end. `'both'` does that,
   * sends what was written and releases the transport without waiting for the peer, so a peer that is still
   * sending may be reset. It fails and is cancelled like `close()`.
   */
  shutdown(direction: Direction = 'both', options?: WaitOptions): Promise<void> {
    return attempt(() => {
      checkDirection(direction, 'The direction');
      if (direction === 'write') return this.end(options);
      checkOptions(options, waitRules);
      if (direction === 'both') return this.channel.close(options?.signal, true);
      options?.signal?.throwIfAborted();
      this.usable().apply('endInput');
      return RESOLVED;
    });
  }

  /**
   * Delivers what was written, drops input and releases the transport, for both directions and all handles.
   * Rejects if written bytes may be lost: with the connection's error, or `ETIMEDOUT` after `closeTimeout` without
   * progress. Cancelling aborts. Either way the transport is released when the call settles.
   */
  close(options?: WaitOptions): Promise<void> {
    return attempt(() => {
      checkOptions(options, waitRules);
      return this.channel.close(options?.signal);
    });
  }

  /** Resets the connection and drops buffered bytes. Other calls then fail with `reason`, or `ERR_CLOSED`. */
  abort(reason?: unknown): void {
    this.channel.abort(reason);
  }

  /** `close()`, except that it does not repeat an error that an earlier call has reported. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.channel.dispose();
  }

  /** @internal */
  setRole(role: Role): void {
    this.role = role;
  }

  /** @internal */
  usable(): Channel {
    if (this.role === 'moved') throw movedError();
    return this.channel;
  }
}
