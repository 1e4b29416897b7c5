import { EMPTY } from '../bytes/ring';
import type { Flow, FlowObserver } from '../drivers/driver';
import { addon, checked } from './descriptor';

/** The errors are negative errnos, or 0. */
export interface FlowStatus {
  readonly received: number;
  readonly sent: number;
  readonly sourceError: number;
  readonly sinkError: number;
}

const numbers = new Float64Array(4);

/** One direction of a relay, or a copy, running in the addon. It is stopped before either socket is released. */
export class NativeFlow<Side extends { readonly fd: number; stopInflow(): void }> implements Flow {
  private running = true;

  constructor(
    readonly source: Side,
    readonly sink: Side,
    length: number,
    private readonly observer: FlowObserver,
  ) {
    const metered = observer.onAsking !== undefined;
    checked(addon().startFlow(source.fd, sink.fd, length === Infinity ? -1 : length, metered), 'splice');
  }

  get status(): FlowStatus {
    addon().flowStatus(this.source.fd, numbers);
    const { 0: received = 0, 1: sent = 0, 2: sourceError = 0, 3: sinkError = 0 } = numbers;
    return { received, sent, sourceError, sinkError };
  }

  onAsking(): void {
    this.observer.onAsking?.(this);
  }

  pull(allowance: number): number {
    return this.running ? addon().pullFlow(this.source.fd, allowance) : 0;
  }

  stop(): void {
    if (this.running) this.sink.stopInflow();
  }

  /** For the sockets. `held` is what was received and not sent, or the errno that kept the addon from giving it up. */
  end(): FlowStatus & { held: Buffer | number } {
    const { status } = this;
    const held = status.received === status.sent ? EMPTY : Buffer.allocUnsafe(status.received - status.sent);
    const error = addon().endFlow(this.source.fd, held);
    this.running = false;
    this.observer.onStopped(status.sent);
    return { ...status, held: error < 0 ? error : held };
  }
}
