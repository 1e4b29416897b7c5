import type { AsyncResource } from 'node:async_hooks';

import { attempt, RESOLVED } from '../cancel';
import type { Channel, ReleaseObserver } from '../core/channel';
import { WAIT, type Reader } from '../core/reader';
import { DEFAULT_KEEP_ALIVE, MAX_KEEP_ALIVE } from '../drivers/socket-driver';
import { codeOf, ignore, systemError, type CodedError } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { socketUnder } from '../socket/secure';
import type { Socket } from '../socket/socket';
import { batchLargeWrite, currentContext, queueCallback } from '../time/callbacks';
import { clearTimeout, nextTurn, setTimeout, Timeout } from '../time/timers';
import { isFlushed, PendingWrites, type Callback, type PendingWritesObserver } from './pending-writes';

/** The stream above a handle. Each call is a callback of its own, so it may run the program's code and throw. */
export interface HandleOwner {
  /** Memory for `count` bytes of input. */
  allocate(count: number): Buffer;
  onInput(bytes: Buffer): void;
  onInputEnd(): void;
  /** The stream must close now. `error` is undefined if the connection was closed from this side. */
  onFailure(error: Error | undefined): void;
  /** The same for an error that Node would not have had. If the input has ended, the stream may first be read. */
  onQuietFailure(error: Error, inputEnded: boolean): void;
}

/** `closed`: the stream has reported its close, though the descriptor may linger. `detached`: `adopt` has taken it. */
export type HandleState = 'open' | 'closing' | 'closed' | 'detached';

export interface HandleObserver {
  /** The handle's state has changed, or its connection has been released. */
  onHandleChange(handle: StreamHandle): void;
}

export type Chunk = string | Uint8Array;

/** From this size on, a write is copied only if others are about to share its batch. */
const LARGE_WRITE = 16 << 10;
/** The longest that a stream's `'close'` waits for the descriptor's release. */
const CLOSE_EVENT_DELAY = 500;
/** How long a peer that goes on sending gets to read what it has acknowledged, before a reset may make it drop that. */
const READING_TIME = 200;
/** Node learns of these only by reading or writing. */
const PEER_GONE = new Set<unknown>(['ECONNRESET', 'EPIPE', 'ENOTCONN']);

/** Consumes nothing, so that input stays in the connection until the stream takes it. */
function available(reader: Reader): number | typeof WAIT {
  return reader.available > 0 || reader.exhausted() ? reader.available : WAIT;
}

/** A connection's first read is a small one, and programs count on getting in one chunk what Node would give in one. */
function takeInput(reader: Reader, owner: HandleOwner): Buffer {
  if (reader.ring.end === reader.ring.block.length) reader.resume();
  return reader.take(reader.available, owner.allocate(reader.available));
}

function isSmall({ length }: Chunk): boolean {
  return length < LARGE_WRITE;
}

/** The ring takes a string only if three bytes for each character would fit. */
function encodeIfLarge(chunk: Chunk): Chunk {
  return typeof chunk === 'string' && !isSmall(chunk) ? Buffer.from(chunk) : chunk;
}

function asWriteError(error: unknown): unknown {
  const { errno, syscall } = error as Partial<CodedError>;
  return errno !== undefined && syscall !== undefined && syscall !== 'write' ? systemError(errno, 'write') : error;
}

/**
 * A connection as libuv would present it to a `net.Socket`: it reads between `readStart` and `readStop`, reports a
 * failure only where a read or a write meets it, and holds the process only while it reads or sends.
 */
export class StreamHandle implements ReleaseObserver, PendingWritesObserver {
  state: HandleState = 'open';
  /** node:http sets this too, and calls `readStart` or `readStop` with it. */
  reading = false;
  readonly socket: Socket | undefined;
  private readonly channel: Channel;
  private owner: HandleOwner | undefined = undefined;
  private context: AsyncResource = currentContext();
  /** `salvaged`: the latest input was found together with a failure. */
  private input: 'open' | 'salvaged' | 'ended' = 'open';
  private queued = false;
  private referenced = true;
  private holdsProcess = true;
  /** A failure of the output, which waits behind the input that came before it. */
  private writeError: unknown = undefined;
  /** Set while anything waits for output to leave. */
  private pending: PendingWrites | undefined = undefined;
  private readonly bytesWrittenBefore: number;

  /** Throws `ERR_MOVED` if `conn` is not the caller's to give. */
  constructor(
    readonly conn: BufDuplexer,
    private readonly observer?: HandleObserver,
  ) {
    this.channel = conn.usable();
    conn.setRole('moved');
    this.socket = socketUnder(conn.inner);
    this.bytesWrittenBefore = this.channel.sender.sent + this.channel.writer.queuedBytes;
    this.channel.observeRelease(this);
  }

  get fd(): number {
    return this.socket?.fd ?? -1;
  }

  get bytesWritten(): number {
    return this.channel.sender.sent + this.channel.writer.queuedBytes - this.bytesWrittenBefore;
  }

  /** Reading begins with `readStart`. */
  open(owner: HandleOwner): void {
    this.owner = owner;
    this.updateHold();
    if (this.channel.released) this.onReleased();
  }

  /** With the next two, what an `http.Agent` calls to give a pooled socket the async context of its next request. */
  asyncReset(): void {
    this.context = currentContext();
  }

  getAsyncId(): number {
    return this.context.asyncId();
  }

  getProviderType(): number {
    return 0;
  }

  readStart(): void {
    this.reading = true;
    this.updateHold();
    this.awaitInput();
  }

  readStop(): void {
    this.reading = false;
    this.updateHold();
  }

  setReferenced(referenced: boolean): void {
    this.referenced = referenced;
    this.updateHold();
  }

  setNoDelay(enable: boolean): void {
    if (this.socket?.driver.isOpen === true) this.socket.setNoDelay(enable);
  }

  setKeepAlive(enable: boolean, initialDelay: number): void {
    const delay = initialDelay >= 1000 ? Math.min(Math.floor(initialDelay), MAX_KEEP_ALIVE) : DEFAULT_KEEP_ALIVE;
    if (this.socket?.driver.isOpen === true) this.socket.setKeepAlive(enable ? delay : 0);
  }

  /** Buffers a chunk until the end of the turn, unless the peer is behind. */
  private tryWrite(chunk: Chunk): boolean {
    const { writer, sender, state, settings } = this.channel;
    const ready = state.acceptsWrites && settings.autoFlush && sender.waitingFor !== 'room' && !writer.isLent;
    if (!ready || sender.deadline !== undefined) return false;
    if (chunk.length > 0 && !writer.tryToBuffer(chunk)) return false;
    if (!this.holdsProcess) this.sendBeforeExit();
    return true;
  }

  /** Returns true if the chunks have been taken. Otherwise `done` is called, and they must not change until then. */
  write(chunks: Chunk[], done: Callback): boolean {
    const areSmall = chunks.every(isSmall);
    const parts = areSmall ? chunks : chunks.map(encodeIfLarge);
    let taken = 0;
    if (areSmall || this.joinsBatch(parts)) {
      while (taken < parts.length && this.tryWrite(parts[taken] as Chunk)) taken++;
    }
    return taken === parts.length || this.send(taken === 0 ? parts : parts.slice(taken), done);
  }

  private joinsBatch(chunks: Chunk[]): boolean {
    const size = chunks.reduce((total, { length }) => total + length, 0);
    return size < this.channel.sender.room && batchLargeWrite(size);
  }

  private send(chunks: Chunk[], done: Callback): boolean {
    const { writer, sender } = this.channel;
    const sending = this.inTurn(() => {
      void writer.write(chunks);
      sender.drain();
      return sender.idle && isFlushed(this.channel) && !this.channel.state.halted ? RESOLVED : writer.whenSent(true);
    });
    if (sending !== RESOLVED) this.pendingWrites().awaitWrite(sending, done);
    return sending === RESOLVED;
  }

  /** Calls back, perhaps at once, when the kernel has the writes that were taken so far. */
  whenSent(callback: Callback): void {
    if (this.pending === undefined && isFlushed(this.channel)) callback();
    else this.pendingWrites().awaitBuffered(callback);
  }

  /** Ends the output. As in Node, it is no error that the peer has gone. */
  shutdown(done: Callback): void {
    this.whenSent((error) => (error ? done(error) : this.endOutput(done)));
  }

  private endOutput(done: Callback): void {
    const ending = this.state === 'open' ? this.inTurn(() => this.channel.writer.end()) : RESOLVED;
    if (ending === RESOLVED) {
      queueCallback(done);
      return;
    }
    const ended = ending.catch((error: unknown) => {
      if (!PEER_GONE.has(codeOf(error)) && this.state === 'open') throw error;
    });
    this.pendingWrites().awaitWrite(ended, done);
  }

  /**
   * Delivers the writes that were taken, drops a write that waits, and releases the connection. Unless the output had
   * ended, a peer that goes on sending is cut off as soon as that is safe.
   */
  close(onClosed: () => void): void {
    const { channel } = this;
    if (this.state !== 'open') {
      this.finishClose(onClosed);
      return;
    }
    const outputWasOpen = channel.state.acceptsWrites;
    this.setState('closing');
    this.channel.reader.withdraw(this);
    channel.sender.drain();
    if (outputWasOpen) this.truncateWrite();
    channel.apply('close');
    // Once the descriptor is gone, the channel's release is only a microtask away.
    if (channel.released || this.socket?.driver.isOpen === false) void RESOLVED.then(() => this.finishClose(onClosed));
    else this.linger(outputWasOpen, onClosed);
  }

  /** Resets the connection, after giving the kernel what it will take. Follow it with `close`. */
  reset(): void {
    if (this.state !== 'open') return;
    this.channel.sender.drain();
    this.truncateWrite();
    this.channel.abort();
  }

  /** Gives the connection back, with no read under way. */
  detach(): BufDuplexer {
    this.setState('detached');
    this.channel.reader.withdraw(this);
    this.conn.setRole('owner');
    return this.conn;
  }

  onReleased(): void {
    const { writer, error } = this.channel;
    if (error !== undefined && writer.droppedBytes) this.writeError ??= asWriteError(error);
    this.observer?.onHandleChange(this);
    this.wake();
  }

  onPendingChange(): void {
    if (this.pending?.isEmpty === true) this.pending = undefined;
    this.updateHold();
  }

  onWriteError(error: unknown): void {
    if (this.state !== 'open') return;
    this.writeError ??= asWriteError(error);
    this.wake();
  }

  private wake(): void {
    if (this.queued || this.state !== 'open') return;
    this.queued = true;
    queueCallback(() => this.report(), this.context);
  }

  private get wantsInput(): boolean {
    return this.reading && this.input !== 'ended' && this.state === 'open';
  }

  private setState(state: HandleState): void {
    this.state = state;
    this.observer?.onHandleChange(this);
  }

  /** The count of buffered bytes, 0 at the end, or `WAIT`, which `wake` follows. Throws the input's error. */
  private pollInput(): number | typeof WAIT {
    const { reader } = this.channel;
    if (reader.isLent) {
      this.wakeAfterLoan();
      return WAIT;
    }
    if (reader.waiting) return WAIT;
    const count = reader.start(available, this);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- The reader calls it on `this`, which saves a closure.
    if (count === WAIT) reader.callBack(this.wake, this.wake);
    return count;
  }

  private wakeAfterLoan(): void {
    const wake = (): void => this.wake();
    this.channel.reader.lock?.run(() => RESOLVED).then(wake, wake);
  }

  private awaitInput(): void {
    if (this.queued || !this.wantsInput) return;
    try {
      if (this.pollInput() !== WAIT) this.wake();
    } catch {
      // `report` meets the same error.
      this.wake();
    }
  }

  /** Tells the owner the next thing that has happened. */
  private report(): void {
    const { channel, owner } = this;
    this.queued = false;
    if (this.state !== 'open' || owner === undefined) return;
    if (channel.closedByOwner) {
      this.fail(channel.error);
      return;
    }
    if (this.wantsInput && this.reportInput(owner)) return;
    if (this.writeError !== undefined) this.fail(this.writeError);
    else if (!channel.released || channel.error === undefined || PEER_GONE.has(codeOf(channel.error))) return;
    else if (this.input === 'ended') owner.onQuietFailure(channel.error as Error, true);
    // Input that is complete waits for its reader.
    else if (channel.state.input !== 'ending' && channel.state.input !== 'ended') this.fail(channel.error);
  }

  /** Returns false if a failed write is to be reported in place of the input's end. */
  private reportInput(owner: HandleOwner): boolean {
    const { channel } = this;
    let count;
    try {
      count = this.pollInput();
    } catch (error) {
      this.fail(this.writeError ?? error);
      return true;
    }
    if (count === WAIT) return channel.error !== undefined || this.writeError === undefined;
    if (count === 0 && this.writeError !== undefined) return false;
    try {
      if (count > 0) {
        if (channel.error !== undefined) this.input = 'salvaged';
        owner.onInput(takeInput(channel.reader, owner));
      } else {
        this.input = 'ended';
        this.updateHold();
        owner.onInputEnd();
      }
    } finally {
      if (channel.error === undefined) this.awaitInput();
      else this.wake();
    }
    return true;
  }

  private fail(error: unknown): void {
    const code = codeOf(error);
    // libuv takes a reset that arrives together with input for the end of the input.
    const isQuiet =
      code === 'ETIMEDOUT' || (this.input === 'salvaged' && code === 'ECONNRESET' && error !== this.writeError);
    if (isQuiet) {
      this.owner?.onQuietFailure(error as Error, false);
    } else if (error === undefined || code === 'ERR_CLOSED') {
      this.owner?.onFailure(undefined);
    } else {
      if (error === this.writeError) this.pending?.failAll(error);
      this.owner?.onFailure(error as Error);
    }
  }

  /** Gives up what is left of the write that waits, even in mid-message, unless the driver holds it. */
  private truncateWrite(): void {
    const { sender } = this.channel;
    const { queue, waitingFor } = sender;
    if (queue?.head?.payload === undefined || (waitingFor === 'outcome' && queue.headStarted)) return;
    queue.complete(queue.head, undefined);
    sender.drain();
    this.pending?.cancelWrite();
  }

  private pendingWrites(): PendingWrites {
    return (this.pending ??= new PendingWrites(this.channel, this));
  }

  /** A loan that was out when the connection became the stream's goes first. */
  private inTurn(action: () => Promise<void>): Promise<void> {
    const { writer } = this.channel;
    return attempt(() => (writer.isLent ? writer.lock?.run(action) : undefined) ?? action());
  }

  private updateHold(): void {
    const sending = this.state === 'closing' || (this.state === 'open' && this.pending?.waitsForPeer === true);
    const holds = sending || (this.referenced && this.wantsInput);
    if (holds === this.holdsProcess || this.state === 'detached') return;
    this.holdsProcess = holds;
    if (this.socket?.driver.isOpen !== true) return;
    if (holds) this.socket.ref();
    else this.socket.unref();
    if (!holds && this.state === 'open') this.sendBeforeExit();
  }

  /** Buffered output that the kernel does not take at once has to hold the process. */
  private sendBeforeExit(): void {
    const { sender } = this.channel;
    if (this.socket === undefined || this.pending !== undefined) return;
    sender.drain();
    if (sender.waitingFor === 'room') this.whenSent(ignore);
  }

  private linger(cutsOff: boolean, onClosed: () => void): void {
    const finish = (): void => {
      clearTimeout(timer);
      if (this.state === 'closing') this.finishClose(onClosed);
    };
    const timer = setTimeout(finish, CLOSE_EVENT_DELAY);
    this.updateHold();
    void this.channel.closed.then(finish);
    if (cutsOff) this.cutOffInput().catch(ignore);
  }

  private async cutOffInput(): Promise<void> {
    const { channel } = this;
    await channel.writer.whenSent(false);
    await channel.driver.delivered();
    if (channel.released) return;
    const cutOff = new Timeout(READING_TIME, () => void channel.driver.closeAtOnce().catch(ignore)).unref();
    await channel.closed;
    cutOff.cancel();
  }

  /** In Node, a handle's close comes after the immediates of the turn. */
  private finishClose(onClosed: () => void): void {
    if (this.state === 'closing') this.setState('closed');
    this.updateHold();
    void nextTurn().then(() => {
      if (this.pending !== undefined) queueCallback(() => this.pending?.failAll(this.writeError));
      queueCallback(onClosed, this.context);
    });
  }
}
