import { Deferred } from '../cancel';
import { checked, addon } from './descriptor';
import type { SocketPort } from './native-driver';

/** One direction of a relay, running in the addon. It is stopped before either socket is released. */
export class Flow {
  private readonly outcome = new Deferred<undefined>();
  private received = 0;
  private sent = 0;

  constructor(
    private readonly source: SocketPort,
    private readonly sink: SocketPort,
  ) {
    checked(addon().startFlow(source.fd, sink.fd), 'splice');
    source.outflow = sink.inflow = this;
  }

  get done(): Promise<void> {
    return this.outcome.promise;
  }

  /** Brings the sockets' byte counts up to date. Returns the errors that the flow has met on each. */
  count(): [sourceError: number, sinkError: number] {
    const [received, sent, sourceError, sinkError] = addon().flowStatus(this.source.fd);
    this.source.bytesRead += received - this.received;
    this.sink.bytesWritten += sent - this.sent;
    this.received = received;
    this.sent = sent;
    return [sourceError, sinkError];
  }

  /** Hands what the flow holds back to the source, whose next reads give that and then the end or the error. */
  stop(): void {
    const { source, sink } = this;
    const [sourceError, sinkError] = this.count();
    const held = Buffer.allocUnsafe(this.received - this.sent);
    const handOverError = addon().endFlow(source.fd, held);
    source.outflow = sink.inflow = undefined;
    source.expectInput();
    if (handOverError === 0) {
      source.putBack(held);
    } else {
      // Later input must not be read across the gap.
      source.discardInput();
      source.failWith(handOverError, 'splice');
    }
    if (sinkError < 0) sink.failWith(sinkError, 'write');
    if (sourceError < 0) source.failWith(sourceError, 'read');
    this.outcome.resolve(undefined);
  }
}
