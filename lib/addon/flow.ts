import { EMPTY } from '../bytes/ring';
import type { Flow, FlowObserver } from '../drivers/driver';
import { addon, checked } from './descriptor';
import type { SocketInput } from './input';

/** What a flow needs of its two sockets. */
export interface FlowEnd {
  readonly fd: number;
  readonly input: SocketInput;
  onOutflowStopped(): void;
  onInflowStopped(sent: number): void;
  discardInput(): void;
  failWith(errno: number, syscall: string): void;
}

/** The errors are negative errnos, or 0. */
interface FlowStatus {
  readonly received: number;
  readonly sent: number;
  readonly sourceError: number;
  readonly sinkError: number;
  readonly ended: boolean;
}

const numbers = new Float64Array(5);

/** One direction of a relay, or a copy, running in the addon. It is stopped before either socket is released. */
export class NativeFlow implements Flow {
  private running = true;

  constructor(
    private readonly source: FlowEnd,
    private readonly sink: FlowEnd,
    length: number,
    private readonly observer: FlowObserver,
  ) {
    const metered = observer.onAsking !== undefined;
    checked(addon().startFlow(source.fd, sink.fd, length === Infinity ? -1 : length, metered), 'splice');
    source.input.lendToFlow();
  }

  get status(): FlowStatus {
    addon().flowStatus(this.source.fd, numbers);
    const { 0: received = 0, 1: sent = 0, 2: sourceError = 0, 3: sinkError = 0 } = numbers;
    return { received, sent, sourceError, sinkError, ended: numbers[4] === 1 };
  }

  onAsking(): void {
    this.observer.onAsking?.(this);
  }

  pull(allowance: number): number {
    return this.running ? addon().pullFlow(this.source.fd, allowance) : 0;
  }

  /** Hands what it holds back to its source, whose next reads give that and then the end or the error. */
  stop(): void {
    if (!this.running) return;
    const { source, sink } = this;
    const { received, sent, sourceError, sinkError, ended } = this.status;
    const held = received === sent ? EMPTY : Buffer.allocUnsafe(received - sent);
    const error = addon().endFlow(source.fd, held);
    this.running = false;
    this.observer.onStopped(sent);
    source.onOutflowStopped();
    sink.onInflowStopped(sent);
    source.input.takeBackFromFlow(received, ended);
    if (error < 0) {
      // Later input must not be read across the gap.
      source.discardInput();
      source.failWith(error, 'splice');
    } else {
      source.input.putBack(held);
    }
    if (sinkError < 0) sink.failWith(sinkError, 'write');
    if (sourceError < 0) source.failWith(sourceError, 'read');
  }
}
