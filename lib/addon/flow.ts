import { Deferred } from '../cancel';
import { addon, checked } from './descriptor';

/** The errors are negative errnos, or 0. */
export interface FlowStatus {
  readonly received: number;
  readonly sent: number;
  readonly sourceError: number;
  readonly sinkError: number;
}

/** One direction of a relay, running in the addon. It is stopped before either socket is released. */
export class Flow<Side extends { readonly fd: number }> {
  private readonly outcome = new Deferred<undefined>();

  constructor(
    readonly source: Side,
    readonly sink: Side,
  ) {
    checked(addon().startFlow(source.fd, sink.fd), 'splice');
  }

  get done(): Promise<void> {
    return this.outcome.promise;
  }

  get status(): FlowStatus {
    const [received, sent, sourceError, sinkError] = addon().flowStatus(this.source.fd);
    return { received, sent, sourceError, sinkError };
  }

  /** `held` is what was received and not sent, or the errno that kept the addon from giving it up. */
  stop(): FlowStatus & { held: Buffer | number } {
    const { status } = this;
    const held = Buffer.allocUnsafe(status.received - status.sent);
    const error = addon().endFlow(this.source.fd, held);
    this.outcome.resolve(undefined);
    return { ...status, held: error < 0 ? error : held };
  }
}
