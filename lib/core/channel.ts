import { abortable, andThen, attempt, Deferred, onAbort, RESOLVED } from '../cancel';
import type { Driver, DriverClient } from '../drivers/driver';
import { asFailure, asValue, closedError, codedError, ignore, movedError, orClosed, timeoutError } from '../errors';
import { Watchdog, type Watched } from '../time/watchdog';
import type { ChannelContext } from './context';
import { Lifecycle, type LifecycleEvent } from './lifecycle';
import { Reader } from './reader';
import { Sender } from './sender';
import { limitOf, type Settings } from './settings';
import { Writer } from './writer';

export interface ReleaseObserver {
  /** Comes from inside any call on the channel. */
  onReleased(): void;
}

const DUPLEX = Lifecycle.start('open', 'open');

/**
 * One connection, shared by all its handles. It feeds events to the `Lifecycle`, and carries out on the reader, the
 * writer and the driver what each change of state calls for.
 */
export class Channel implements ChannelContext, DriverClient, Watched {
  readonly reader: Reader;
  readonly sender: Sender;
  readonly writer: Writer;
  /** The first failure. */
  error: unknown = undefined;
  /** The reason that `abort` was given, if any. */
  abortReason: unknown = undefined;
  private errorReported = false;
  /** The rest of a relay, whose progress counts as ours. */
  private partner: Pick<Watched, 'progress'> | undefined = undefined;
  /** A connection built on this one, such as TLS. It closes first, and then closes this one. */
  private layer: Channel | undefined = undefined;
  private watchdog: Watchdog | undefined = undefined;
  private observer: ReleaseObserver | undefined = undefined;
  private outcome: Deferred<unknown> | undefined = undefined;
  private inputEnd: Deferred<undefined> | undefined = undefined;

  constructor(
    readonly driver: Driver,
    public settings: Settings,
    public state: Lifecycle = DUPLEX,
  ) {
    this.reader = new Reader(this);
    this.sender = new Sender(this);
    this.writer = new Writer(this, this.sender);
    driver.attach(this);
    if (settings.idleTimeout > 0) this.restartTimeout();
    if (driver.outputEnded) for (const event of ['endOutput', 'outputEnded'] as const) this.apply(event);
  }

  /** Resolves after the release, with the first failure if there was one. */
  get closed(): Promise<unknown> {
    this.outcome ??= new Deferred();
    if (this.released) this.outcome.resolve(asValue(this.error));
    return this.outcome.promise;
  }

  get released(): boolean {
    return this.state.phase === 'released';
  }

  /** Whether `close`, `shutdown` or `abort` was called, or the transport was given up. */
  get closedByOwner(): boolean {
    return this.state.owner === 'nobody';
  }

  get busy(): boolean {
    const isWatched = this.outcome !== undefined || this.observer !== undefined;
    return isWatched || this.reader.waiting || !this.sender.idle || this.state.phase !== 'open';
  }

  get progress(): number {
    return this.driver.progress + (this.closedByOwner ? 0 : (this.partner?.progress ?? 0));
  }

  get needsProcess(): boolean {
    return !this.driver.holdsProcess && this.busy;
  }

  /** Resolves once the peer is known to have ended, or no more can come from it for any other reason. */
  whenInputEnds(): Promise<void> {
    return this.state.input === 'open' && !this.state.halted ? (this.inputEnd ??= new Deferred()).promise : RESOLVED;
  }

  apply(event: LifecycleEvent, error?: unknown): void {
    const before = this.state;
    const state = (this.state = before.after(event));
    if (state === before) return;
    const stopReason = event === 'detach' ? movedError() : undefined;
    if (before.failure === 'none' && state.failure !== 'none') this.error = error;
    if (state.dropsInput && state.input !== before.input) {
      this.reader.drop(stopReason ?? (error === undefined ? undefined : (this.error ?? error)));
    }
    if (state.halted && !before.halted) this.writer.halt(stopReason ?? this.error);
    if (state.timeout !== before.timeout || state.phase !== before.phase) this.restartTimeout();
    if (state.input !== 'open' || state.halted) this.inputEnd?.resolve(undefined);
    if (state.phase === 'released' && before.phase !== 'released') {
      this.release(event, error);
      this.observer?.onReleased();
    }
    if (state.dropsInput && !before.dropsInput && state.isDuplex && event !== 'detach') {
      if (event === 'endInput') this.driver.endInput();
      else this.driver.discardInput();
    }
    if (before.phase === 'open' && (state.phase === 'finishing' || state.phase === 'closing')) this.finish(event);
    if (state.readAhead !== before.readAhead && state.readAhead !== 'none') this.reader.resume();
  }

  /** Like `closed`, for one observer that must know at once. */
  observeRelease(observer: ReleaseObserver | undefined): void {
    this.observer = observer;
  }

  /** Changes the settings, and starts the timeout afresh. */
  configure(changes: Partial<Settings> | undefined): void {
    if (changes !== undefined) this.settings = { ...this.settings, ...changes };
    this.restartTimeout();
  }

  /** Hands the connection to a relay whose rest is `partner`. */
  joinRelay(partner: Pick<Watched, 'progress'>): void {
    this.partner = partner;
    this.apply('relay');
  }

  /** Names the connection that is built on this one, or that there is none any more. */
  setLayer(layer: Channel | undefined): void {
    this.layer = layer;
  }

  /** With `atOnce`, reads find the end and the driver does not wait for its peer. Cancelling aborts. */
  close(signal?: AbortSignal, atOnce: boolean = false): Promise<void> {
    const layer = this.takeLayer();
    if (layer !== undefined) return layer.close(signal, atOnce);
    // Both directions had ended, so all is sent and only the wait for the peer is left to cut short.
    const cutsShort = atOnce && this.state.phase === 'finishing';
    this.apply(atOnce ? 'shutdown' : 'close');
    if (cutsShort) this.driver.closeAtOnce().catch(ignore);
    if (signal?.aborted === true) this.abort(signal.reason);
    const stopListening = onAbort(signal, (reason) => this.abort(reason));
    const joined = !this.released || signal?.aborted === true;
    return this.closed.then((error) => {
      stopListening();
      if (this.state.failure === 'lossy' || (joined && this.state.failure === 'aborted')) throw error;
      this.writer.throwUnseenFailure();
    });
  }

  /** `close` for the end of a scope, which does not repeat a failure that the program has met already. */
  dispose(): Promise<void> {
    const layer = this.takeLayer();
    if (layer !== undefined) return layer.dispose();
    const told = this.closedByOwner || this.errorReported;
    const closing = this.close();
    return told ? closing.catch(ignore) : closing;
  }

  whenFinished(signal?: AbortSignal): Promise<void> {
    return abortable(this.closed, signal).then((error) => {
      if (this.state.failure === 'lossy' || this.state.failure === 'aborted') throw error;
    });
  }

  abort(reason?: unknown): void {
    if (this.released && this.closedByOwner) return;
    this.abortReason = reason;
    this.apply('abort', reason ?? closedError('The connection was aborted'));
    this.writer.dropUnsent();
  }

  /** Gives the transport up, as it is, with the bytes on either side of it. */
  detach(): { unread: Buffer; unwritten: Buffer } {
    const { reader, sender } = this;
    if (this.closedByOwner || this.state.phase === 'finishing') throw closedError();
    this.checkUnshared();
    if (sender.waitingFor === 'outcome' && !this.released)
      throw codedError('ERR_BUSY', 'A call to the transport is under way');
    if (sender.queue?.toArray().some(({ source }) => source)) throw codedError('ERR_BUSY', 'A file is being sent');
    sender.checkAttached();
    reader.checkAttached();
    this.driver.detach();
    const unread = reader.take(reader.ring.length);
    this.apply('detach');
    return { unread, unwritten: this.writer.takeUnsent() };
  }

  /** Throws if a read waits or a loan is out. */
  checkUnshared(): void {
    this.reader.checkIdle();
    if (this.reader.isLent || this.writer.isLent) throw codedError('ERR_BUSY', 'A loan is unfinished');
  }

  reported(error: unknown, closedMessage?: string): unknown {
    this.errorReported ||= error !== undefined;
    return orClosed(error, closedMessage);
  }

  onBusy(): void {
    this.watchdog?.refresh();
  }

  private takeLayer(): Channel | undefined {
    const { layer } = this;
    this.layer = undefined;
    return layer?.released === false ? layer : undefined;
  }

  private restartTimeout(): void {
    const limit = limitOf(this.state.timeout, this.settings);
    this.watchdog?.stop();
    this.watchdog = limit && new Watchdog(this, limit.time, () => this.apply(limit.event, timeoutError(limit.message)));
  }

  /** Sends what is left, then closes the driver. */
  private finish(event: LifecycleEvent): void {
    const close = (): Promise<void> => {
      if (this.released) return RESOLVED;
      return event === 'shutdown' ? this.driver.closeAtOnce() : this.driver.close();
    };
    attempt(() => andThen(this.writer.sendTheRest(), close)).then(
      () => this.apply('closed'),
      (error: unknown) => this.apply('failed', asFailure(error)),
    );
  }

  private release(event: LifecycleEvent, error: unknown): void {
    const { driver, reader, writer } = this;
    reader.ring.retire();
    this.outcome?.resolve(asValue(this.error));
    if (event === 'closed' || event === 'detach') return;
    if (event === 'abort' || event === 'broken') {
      writer.dropUnsent();
      driver.abort(error);
      return;
    }
    driver.fail(this.error);
    if (writer.droppedBytes || driver.lostOutput) this.apply('outputLost');
    if (reader.waiting) reader.resume();
  }
}
