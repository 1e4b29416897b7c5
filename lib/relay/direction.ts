import type { Channel } from '../core/channel';
import { view } from '../core/steps';
import { closedError } from '../errors';

/** `forwarding`: the drivers move the bytes, and hand back whatever is unusual for `reading` to find. */
type State = 'flushing' | 'forwarding' | 'reading' | 'writing' | 'ending' | 'done';

/** One direction of a relay. Its state tells which side a failure belongs to. */
export class Direction {
  private state: State = 'flushing';
  private readonly sentBefore: number;

  constructor(
    private readonly source: Channel,
    private readonly sink: Channel,
    private readonly onFailure: (error: unknown, side: Channel) => void,
  ) {
    this.sentBefore = sink.driver.bytesWritten + sink.writer.queuedBytes;
  }

  /** The bytes that it has passed on. */
  get count(): number {
    return Math.max(this.sink.driver.bytesWritten - this.sentBefore, 0);
  }

  /** Runs until the end has been passed on or something fails. Never rejects. */
  async run(): Promise<void> {
    const { source, sink } = this;
    void sink.closed.then((error) => this.onSinkReleased(error));
    try {
      while (this.state !== 'done') this.state = await this.step();
    } catch (error) {
      this.onFailure(error, this.state === 'reading' || this.state === 'forwarding' ? source : sink);
      // With an expired deadline neither side is broken, and the other direction would go on.
      if (source.error === undefined && sink.error === undefined) {
        for (const side of [source, sink]) side.apply('sinkFailed');
      }
    }
  }

  /** Does what the state calls for, and returns the next. */
  private async step(): Promise<State> {
    const { reader, driver } = this.source;
    const { writer, sender } = this.sink;
    switch (this.state) {
      case 'flushing':
        await writer.flush(true);
        // Only calls are held to a deadline, and forwarding makes none.
        return reader.available === 0 && (reader.deadline ?? sender.deadline) === undefined ? 'forwarding' : 'reading';
      case 'forwarding':
        await driver.forwardTo(this.sink.driver);
        return 'reading';
      case 'reading':
        return (await reader.run(view, undefined)).length > 0 ? 'writing' : 'ending';
      case 'writing': {
        const bytes = reader.lendView();
        const { length } = bytes;
        await writer.write(bytes);
        reader.endViews();
        if (!reader.dropsInput) reader.consume(length);
        return 'flushing';
      }
      default:
        await writer.end();
        return 'done';
    }
  }

  /** A direction that waits for input would otherwise learn of it only from its next write. */
  private onSinkReleased(error: unknown): void {
    if (this.source.state.input === 'ended') return;
    if (error !== undefined) this.onFailure(error, this.sink);
    else if (this.sink.closedByOwner && this.state !== 'done') this.onFailure(closedError(), this.sink);
  }
}
