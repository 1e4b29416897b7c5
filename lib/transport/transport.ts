import type { WaitOptions } from '../cancel';
import { withMethods, type Rule } from '../validate';

/**
 * A two-way byte stream with no buffering of its own: what a `BufDuplexer` is built on.
 *
 * At most one read and one write are under way at a time. Memory passed to a call belongs to the caller again
 * once that call settles, so a transport copies what it keeps.
 */
export interface Transport {
  /**
   * Waits for input, copies some of it into `target` and returns the count; 0 at the end. Input that came before
   * a failure is delivered before the failure is. A cancelled read consumes nothing.
   */
  readInto(target: Uint8Array, options?: WaitOptions): Promise<number>;
  /** Waits for room, takes at least one byte from the front of `chunks` and returns the count. */
  writeSome(chunks: readonly Uint8Array[], options?: WaitOptions): Promise<number>;
  /** Pushes out whatever the transport itself holds back. */
  flush?(): Promise<void>;
  /** Tells the peer that nothing more will be written. Reading goes on. */
  end(): Promise<void>;
  /** Ends the output, delivers it and releases the resource. Rejects if written bytes may be lost. */
  close(): Promise<void>;
  /** Releases the resource at once and fails the calls under way. May be called at any time, repeatedly. */
  abort(reason?: unknown): void;
  /** Resolves with the error if the transport fails by itself, so that an idle connection learns of it. */
  readonly closed?: Promise<unknown>;
  /** A number that changes whenever bytes move below the transport, which holds timeouts off. */
  readonly progress?: number;
}

export const checkTransport: Rule = withMethods('a Transport', 'readInto', 'writeSome', 'end', 'close', 'abort');
