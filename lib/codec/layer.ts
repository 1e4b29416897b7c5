import type { WaitOptions } from '../cancel';
import type { Direction, Handle } from '../handles/handle';

/** Something built on a connection or a half, to which it passes every way of ending. */
export abstract class Layer<Inner extends Handle<unknown>> implements AsyncDisposable {
  /** The connection or half underneath. Bytes that are not yet part of a received message can be read from it. */
  readonly inner: Inner;

  /** @internal */
  constructor(inner: Inner) {
    this.inner = inner;
  }

  /** The connection's `closed`. */
  get closed(): Promise<unknown> {
    return this.inner.closed;
  }

  /** The connection's `end`. */
  end(options?: WaitOptions): Promise<void> {
    return this.inner.end(options);
  }

  /** The connection's `shutdown`. */
  shutdown(direction?: Direction, options?: WaitOptions): Promise<void> {
    return this.inner.shutdown(direction, options);
  }

  /** The connection's `close`: it releases the descriptor, whichever half this is. */
  close(options?: WaitOptions): Promise<void> {
    return this.inner.close(options);
  }

  /** The connection's `abort`. */
  abort(reason?: unknown): void {
    this.inner.abort(reason);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.inner[Symbol.asyncDispose]();
  }
}
