import { types } from 'node:util';

import { abortable, onAbort, signalOf, type WaitOptions } from '../cancel';
import { asFailure, closedError, ignore } from '../errors';
import { nextTurn } from '../time/timers';
import { mustBe, toBytes, withMethods } from '../validate';
import { checkTarget, sizeOf } from './arguments';
import { Inbox } from './inbox';
import type { Transport } from './transport';

/** Strings count as their UTF-8 bytes. */
export type Message = string | Uint8Array | ArrayBuffer;

/** Where `fromMessages` sends. If a method returns a promise it is awaited, which is how a sink pushes back. */
export interface MessageSink {
  /** The message is the sink's to keep. */
  send(message: Buffer): unknown;
  /** Delivers what was sent and releases what lies below. It is called once at most. */
  close(): unknown;
  /** Ends the output alone. Without it, ending the transport calls `close`. */
  end?(): unknown;
  /** Releases what lies below at once. Without it, aborting calls `close`, and the peer may see a clean end. */
  abort?(reason: unknown): unknown;
  /** Resolves with the error if what lies below fails, so that an idle connection learns of it. */
  readonly closed?: Promise<unknown>;
}

/** A source of nothing but empty messages would otherwise keep the event loop from turning. */
const EMPTY_MESSAGES_PER_TURN = 1024;

/** Turns a throw into a rejection. */
async function call(method: () => unknown): Promise<void> {
  await method();
}

class MessageTransport implements Transport {
  readonly closed?: Promise<unknown>;
  private readonly inbox = new Inbox();
  private readonly aborter = new AbortController();
  /** How many bytes the waiting read has room for. The source is asked for more only until they are there. */
  private wanted = 0;
  private pulling = false;
  private ending: Promise<void> | undefined = undefined;
  private closing: Promise<void> | undefined = undefined;
  private released = false;

  constructor(
    private readonly source: AsyncIterator<unknown> | Iterator<unknown>,
    private readonly sink: MessageSink,
  ) {
    if (types.isPromise(sink.closed)) this.closed = sink.closed;
  }

  async readInto(target: Uint8Array, options?: WaitOptions): Promise<number> {
    const signal = signalOf(options);
    const { inbox } = this;
    inbox.changed.checkIdle();
    checkTarget(target);
    this.wanted = target.length;
    if (!this.pulling) void this.pull();
    // A message counts as ready if it comes before the event loop has turned.
    let turnEnd: Promise<void> | undefined;
    try {
      while (this.wantsMore) {
        if (inbox.length > 0) turnEnd ??= nextTurn().then(() => turnEnd && this.stopWanting());
        await inbox.changed.wait(signal);
      }
    } finally {
      this.wanted = 0;
      turnEnd = undefined;
    }
    checkTarget(target);
    return inbox.take(target);
  }

  async writeSome(chunks: readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    const signal = signalOf(options);
    const size = sizeOf(chunks);
    this.aborter.signal.throwIfAborted();
    if (this.ending !== undefined || this.closing !== undefined) throw closedError('The output has ended');
    if (size === 0) return 0;
    // Memory of its own: the sink may transfer it, and must not be shown the rest of Node's shared slab.
    const message = Buffer.allocUnsafeSlow(size);
    chunks.reduce((offset, chunk) => (message.set(chunk, offset), offset + chunk.length), 0);
    // A message cannot be called back, so cancelling aborts.
    const stopListening = onAbort(signal, (reason) => this.abort(reason));
    await this.unlessAborted(call(() => this.sink.send(message))).finally(stopListening);
    return size;
  }

  async end(): Promise<void> {
    this.aborter.signal.throwIfAborted();
    this.ending ??= this.closing ?? (this.sink.end === undefined ? this.closeSink() : call(() => this.sink.end?.()));
    await this.unlessAborted(this.ending);
  }

  async close(): Promise<void> {
    if (this.released) return;
    try {
      await this.unlessAborted(this.closeSink());
    } catch (error) {
      this.abort(error);
      throw error;
    }
    this.release(closedError());
  }

  abort(reason?: unknown): void {
    if (this.released) return;
    const error = reason ?? closedError();
    this.aborter.abort(error);
    (this.sink.abort === undefined ? this.closeSink() : call(() => this.sink.abort?.(error))).catch(ignore);
    this.release(error);
  }

  private get wantsMore(): boolean {
    return this.inbox.outcome === undefined && this.inbox.length < this.wanted;
  }

  private stopWanting(): void {
    this.wanted = 0;
    this.inbox.changed.wake();
  }

  private async pull(): Promise<void> {
    this.pulling = true;
    try {
      for (let empty = 0; this.wantsMore;) {
        const next = await this.source.next();
        if (next.done === true) {
          this.inbox.finish('end');
          break;
        }
        const bytes = types.isArrayBuffer(next.value) ? new Uint8Array(next.value) : toBytes(next.value, 'A message');
        // The source may use the same memory for its next message.
        this.inbox.push(Buffer.from(bytes));
        if (bytes.length === 0 && ++empty % EMPTY_MESSAGES_PER_TURN === 0) await nextTurn();
      }
    } catch (error) {
      this.inbox.finish({ error: asFailure(error) });
    }
    this.pulling = false;
  }

  private closeSink(): Promise<void> {
    return (this.closing ??= call(() => this.sink.close()));
  }

  private unlessAborted(work: Promise<void>): Promise<void> {
    return abortable(work, this.aborter.signal);
  }

  private release(error: unknown): void {
    if (this.released) return;
    this.released = true;
    this.inbox.destroy(error);
    // Not awaited: a generator's `return` waits behind its `next`, which may never settle.
    call(() => this.source.return?.()).catch(ignore);
  }
}

function iteratorOf(source: unknown): AsyncIterator<unknown> | Iterator<unknown> {
  const iterable = source as Partial<AsyncIterable<unknown> & Iterable<unknown>> | null | undefined;
  const iterator = iterable?.[Symbol.asyncIterator]?.() ?? iterable?.[Symbol.iterator]?.();
  if (iterator === undefined) throw mustBe('The source', 'an async iterable of messages', source);
  return iterator;
}

/**
 * A byte stream over messages, such as a WebSocket's. A read fills its target from as many ready messages as fit,
 * and an error from the source waits behind earlier data. One write to the transport is one message; a duplexer
 * above it joins the writes between two flushes. Closing or aborting reaches the sink and stops the source.
 */
export function fromMessages(source: AsyncIterable<Message> | Iterable<Message>, sink: MessageSink): Transport {
  withMethods('a message sink', 'send', 'close')(sink, 'The sink');
  return new MessageTransport(iteratorOf(source), sink);
}
