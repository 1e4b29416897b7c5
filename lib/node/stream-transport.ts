import { Socket as NetSocket } from 'node:net';
import type { Duplex } from 'node:stream';
import { finished } from 'node:stream/promises';

import { canReset } from '../backends/net/handle';
import { Deferred, RESOLVED, signalOf, type WaitOptions } from '../cancel';
import { asFailure, closedError, codedError, ignore, systemError, typeError } from '../errors';
import { clearTimeout, nextTurn, setTimeout } from '../time/timers';
import { sizeOf } from '../transport/arguments';
import { Inbox, Wakeup } from '../transport/inbox';
import type { Transport } from '../transport/transport';
import { toBytes, withMethods } from '../validate';
import { SocketLike } from './socket-like';

/** The stream is paused while this much input is unread. */
const READ_AHEAD = 64 << 10;
/** A stream may keep what it is given, so each write is a copy, of this size at most. */
const MAX_WRITE = 128 << 10;
/** How long a peer must be silent before a closing stream is destroyed. */
const QUIET_PERIOD = 200;

const checkDuplex = withMethods('a stream.Duplex', 'on', 'read', 'write', 'end', 'pause', 'resume', 'destroy');

/** A Node stream as a `Transport`. */
class StreamTransport implements Transport {
  private readonly failure = new Deferred<unknown>();
  /** Resolves with the error if the stream fails. */
  readonly closed: Promise<unknown> = this.failure.promise;

  private readonly inbox = new Inbox();
  private readonly room = new Wakeup('write');
  private readonly outputOver = new Deferred<undefined>();
  private readonly inputOver = new Deferred<undefined>();
  private readonly gone = new Deferred<undefined>();
  private flushed: Deferred<undefined> | undefined = undefined;
  private writesUnderWay = 0;
  private writesDone = 0;
  /** Why writes fail. */
  private refusal: unknown = undefined;
  private closing: Promise<void> | undefined = undefined;
  private heard = false;

  constructor(private readonly stream: Duplex) {
    // Otherwise the peer's end would end our output too.
    stream.allowHalfOpen = true;
    stream.on('error', this.fail).on('close', this.onClose).on('end', this.onEnd).on('data', this.onData);
    stream.on('finish', () => this.outputOver.resolve(undefined)).on('drain', () => this.room.wake());
    if (stream.readableEnded) this.onEnd();
    if (stream.writableFinished) this.outputOver.resolve(undefined);
    if (stream.errored) this.fail(stream.errored);
    else if (stream.destroyed) this.onClose();
    else stream.resume();
  }

  /** Changes whenever the stream completes a write. */
  get progress(): number {
    return this.writesDone;
  }

  readInto(target: Uint8Array, options?: WaitOptions): Promise<number> {
    return this.inbox.readInto(target, options, () => {
      if (this.inbox.length < READ_AHEAD) this.stream.resume();
    });
  }

  async writeSome(chunks: readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    const signal = signalOf(options);
    this.room.checkIdle();
    while (this.refusal === undefined && this.stream.writableNeedDrain) await this.room.wait(signal);
    const count = Math.min(sizeOf(chunks), MAX_WRITE);
    if (this.refusal !== undefined) throw this.refusal;
    this.writesUnderWay++;
    this.stream.write(Buffer.concat(chunks, count), this.onWritten);
    return count;
  }

  flush(): Promise<void> {
    if (this.writesUnderWay > 0) this.flushed ??= new Deferred();
    return this.flushed?.promise ?? RESOLVED;
  }

  end(): Promise<void> {
    if (this.refusal === undefined && !this.stream.writableEnded) this.stream.end();
    this.refuseWrites(closedError('The output has ended'));
    return this.outputOver.promise;
  }

  close(): Promise<void> {
    if (this.closing === undefined) {
      this.inbox.destroy(closedError());
      // A peer that is blocked in a write might never read ours.
      this.stream.resume();
      this.closing = this.end().then(() => this.release());
    }
    return this.closing;
  }

  abort(reason?: unknown): void {
    const error = reason ?? closedError();
    this.inbox.destroy(error);
    this.stop(error);
    this.reset(error);
  }

  /** The output has finished. Destroying a socket that is still receiving would reset it, and lose output. */
  private async release(): Promise<void> {
    const error = await Promise.race([this.failure.promise, this.untilQuiet()]);
    const { stream } = this;
    stream.destroy();
    // `finished` knows which streams emit no 'close', but takes ours for one of them.
    await (stream instanceof SocketLike ? this.gone.promise : finished(stream, { readable: false }).catch(ignore));
    if (error !== undefined) throw error;
  }

  /** Destroys the stream, so that the peer sees a failure if the stream has a way to say so. */
  private reset(error: unknown): void {
    const { stream } = this;
    if (stream.destroyed) return;
    if (stream instanceof SocketLike || (stream instanceof NetSocket && canReset(stream))) stream.resetAndDestroy();
    else stream.destroy(error instanceof Error ? error : closedError());
  }

  private readonly fail = (thrown: unknown): void => {
    const error = asFailure(thrown);
    this.takeBuffered();
    this.inbox.finish({ error });
    this.stop(error);
    this.failure.resolve(error);
    this.reset(error);
  };

  private readonly onData = (chunk: unknown): void => {
    this.heard = true;
    try {
      this.inbox.push(toBytes(chunk, 'A chunk of the stream'));
    } catch (error) {
      this.inbox.finish({ error });
      this.fail(error);
    }
    if (this.inbox.length >= READ_AHEAD) this.stream.pause();
  };

  private readonly onEnd = (): void => {
    this.inbox.finish('end');
    this.inputOver.resolve(undefined);
  };

  private readonly onClose = (): void => {
    const { readableEnded, writableFinished } = this.stream;
    this.gone.resolve(undefined);
    if (readableEnded && !writableFinished) this.fail(systemError('EPIPE', 'write'));
    else if (this.closing !== undefined && writableFinished) this.inputOver.resolve(undefined);
    else if (!readableEnded) this.fail(codedError('ERR_STREAM_PREMATURE_CLOSE', 'The stream closed before its end'));
  };

  private readonly onWritten = (error?: Error | null): void => {
    if (error) {
      this.fail(error);
      return;
    }
    this.writesDone++;
    if (--this.writesUnderWay > 0) return;
    this.flushed?.resolve(undefined);
    this.flushed = undefined;
  };

  private async untilQuiet(): Promise<void> {
    for (let over = false; !over;) {
      this.heard = false;
      const period = new Deferred<undefined>();
      // The turn lets input in that arrived while the event loop was busy.
      const timer = setTimeout(() => void nextTurn().then(() => period.resolve(undefined)), QUIET_PERIOD);
      over = await Promise.race([this.inputOver.promise.then(() => true), period.promise.then(() => !this.heard)]);
      clearTimeout(timer);
    }
  }

  /** What the stream itself has buffered came before its failure, and `read` gives it even after `destroy`. */
  private takeBuffered(): void {
    this.stream.off('data', this.onData).pause();
    for (let chunk: unknown; this.inbox.outcome === undefined && (chunk = this.stream.read()) !== null;)
      this.onData(chunk);
  }

  private refuseWrites(error: unknown): void {
    this.refusal ??= error;
    this.room.wake();
  }

  private stop(error: unknown): void {
    this.refuseWrites(error);
    this.inputOver.resolve(undefined);
    this.outputOver.reject(error);
    if (this.writesUnderWay > 0) (this.flushed ??= new Deferred()).reject(error);
  }
}

export function checkUndecoded(stream: Duplex): void {
  if (stream.readableEncoding) {
    throw typeError(`The stream decodes its input as ${stream.readableEncoding}, so the bytes cannot be had`);
  }
}

/**
 * Makes a transport of any `stream.Duplex`, for `new BufDuplexer(transport)`. The stream is the transport's from then
 * on: it is read, ended and destroyed through it. Input that came before a failure is delivered first, and a stream
 * that closes before its end reads as `ERR_STREAM_PREMATURE_CLOSE`. Aborting resets a TCP socket, and destroys any
 * other stream with the reason. A `net.Socket` can report a reset as an end, and drops unread input when a write
 * fails; `adopt` has neither fault.
 *
 * @throws `TypeError` if `duplex` is no Duplex, or has had `setEncoding` called.
 */
export function fromNodeStream(duplex: Duplex): Transport {
  checkDuplex(duplex, 'The stream');
  checkUndecoded(duplex);
  return new StreamTransport(duplex);
}
