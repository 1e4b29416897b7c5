import type { Channel } from '../core/channel';
import { view } from '../core/steps';
import type { Flow } from '../drivers/driver';
import { closedError } from '../errors';
import type { Throttle } from './throttle';

/** `forwarding`: the drivers move the bytes, and hand back whatever is unusual for `reading` to find. */
type State = 'flushing' | 'forwarding' | 'reading' | 'writing' | 'ending' | 'done';

/** One direction of a relay. Its state tells which side a failure belongs to. */
export class Direction {
  private state: State = 'flushing';
  /** Known once the writes from before the relay have left. */
  private sentBefore: number | undefined = undefined;

  constructor(
    private readonly source: Channel,
    private readonly sink: Channel,
    private readonly throttle: Throttle | undefined,
    private readonly onFailure: (error: unknown, side: Channel) => void,
  ) {}

  /** The bytes that it has passed on. */
  get count(): number {
    return this.sentBefore === undefined ? 0 : this.sink.driver.bytesWritten - this.sentBefore;
  }

  /** Runs until the end has been passed on or something fails. Never rejects. */
  async run(): Promise<void> {
    const { source, sink, throttle } = this;
    void sink.closed.then((error) => this.onSinkReleased(error));
    // An aborted source has nothing left that allowance could be awaited for.
    if (throttle !== undefined) void source.closed.then(() => source.reader.dropsInput && throttle.withdraw());
    try {
      await this.passEverything();
    } catch (error) {
      this.onFailure(error, this.state === 'reading' || this.state === 'forwarding' ? source : sink);
      // With an expired deadline neither side is broken, and the other direction would go on.
      if (source.error === undefined && sink.error === undefined) {
        for (const side of [source, sink]) side.apply('sinkFailed');
      }
    }
  }

  private async passEverything(): Promise<void> {
    const { source, sink, throttle } = this;
    const { reader } = source;
    const { writer, sender } = sink;
    for (;;) {
      this.state = 'flushing';
      await writer.flush(true);
      this.sentBefore ??= sink.driver.bytesWritten;
      // Only calls are held to a deadline, and forwarding makes none.
      if (reader.available === 0 && (reader.deadline ?? sender.deadline) === undefined) {
        this.state = 'forwarding';
        await this.forward();
        throttle?.withdraw();
      }
      this.state = 'reading';
      if ((await reader.run(view, undefined)).length === 0) break;
      this.state = 'writing';
      const allowed = throttle === undefined ? reader.available : await throttle.take(reader.available);
      const bytes = reader.lendView().subarray(0, allowed);
      const { length } = bytes;
      await writer.write(bytes);
      reader.endViews();
      if (!reader.dropsInput) reader.consume(length);
    }
    this.state = 'ending';
    await writer.end();
    this.state = 'done';
  }

  private forward(): Promise<unknown> {
    const { source, sink, throttle } = this;
    return new Promise((onStopped) => {
      const onAsking = throttle && ((flow: Flow): void => throttle.feed(flow));
      if (source.driver.startFlow?.(sink.driver, Infinity, { onStopped, onAsking }) === undefined) onStopped(0);
    });
  }

  /** A direction that waits for input or allowance would otherwise learn of it only from its next write. */
  private onSinkReleased(error: unknown): void {
    this.throttle?.withdraw();
    if (this.source.state.input === 'ended') return;
    if (error !== undefined) this.onFailure(error, this.sink);
    else if (this.sink.closedByOwner && this.state !== 'done') this.onFailure(closedError(), this.sink);
  }
}
