import { abortable, attempt, Deferred, onAbort, RESOLVED } from '../cancel';
import { portOf, type Port, type PortClient } from '../drivers/driver';
import { asFailure, asValue, closedError, codedError, ignore, movedError, timeoutError } from '../errors';
import { Watchdog, type Watched } from '../time/watchdog';
import type { Transport } from '../transport/transport';
import { Reader } from './reader';
import { MAX_CAPACITY, type Settings } from './settings';
import { Writer } from './writer';

/** How long a transport that has failed may take over each piece of the input that it still holds. */
const SALVAGE_TIMEOUT = 100;

/**
 * One connection's reader, writer and life, shared by all its handles. Every change of state is in this file;
 * docs/architecture.md has them as a table.
 */
export class Channel implements PortClient, Watched {
  readonly port: Port | undefined;
  /** The port if there is one: holding its socket here would keep a dropped connection from being collected. */
  readonly transport: Transport | Port;
  readonly reader: Reader;
  readonly writer: Writer;
  /** Bytes read and written on a transport that has no port. */
  moved = 0;
  /** The other side of a relay, whose progress counts as ours. */
  partner: Channel | undefined;
  /** A connection built on this one, such as TLS. It closes first, and then closes this one. */
  layer: Channel | undefined;
  watchdog: Watchdog | undefined;

  outputEnded = false;
  /** Whether `close`, `shutdown` or `abort` was called. */
  closedByOwner = false;
  released = false;
  /** Whether `close` has been called on a transport that has no port. No read may start after that. */
  closingTransport = false;
  /** The first failure. */
  error: unknown;
  /** The reason that `abort` was given, if any. */
  abortReason: unknown;
  /** Whether a call has failed with `error`. */
  failureSeen = false;
  private peerEnded = false;
  private finishing = false;
  /** Whether `closeTimeout` has taken over from the other timeouts. */
  private closeWatched = false;
  /** Whether written bytes may not have arrived, against the owner's will. */
  private lost = false;
  /** Whether a close under way was cut short. */
  private interrupted = false;
  private outcome: Deferred<unknown> | undefined;

  constructor(
    transport: Transport,
    public settings: Settings,
  ) {
    this.port = settings.oneWay ? undefined : portOf(transport);
    this.transport = this.port ?? transport;
    this.reader = new Reader(this);
    this.writer = new Writer(this);
    this.port?.attach(this);
    if (this.port === undefined && !settings.oneWay) {
      transport.closed?.then((error) => {
        if (error !== undefined && !this.finishing) this.onOutputError(error);
      }, ignore);
    }
    if (settings.idleTimeout > 0) this.watchForSilence();
    if (this.port?.outputEnded === true) {
      this.writer.sealed = true;
      this.onOutputEnded();
    }
  }

  /** Resolves after the release, with the first failure if there was one. */
  get closed(): Promise<unknown> {
    if (this.outcome === undefined) {
      this.outcome = new Deferred();
      if (this.released) this.outcome.resolve(asValue(this.error));
    }
    return this.outcome.promise;
  }

  get busy(): boolean {
    return this.reader.waiting || !this.writer.idle || this.finishing || this.outcome !== undefined;
  }

  get needsProcess(): boolean {
    return this.port === undefined && (this.busy || this.error !== undefined);
  }

  get progress(): number {
    return this.ownProgress + (this.closedByOwner ? 0 : (this.partner?.ownProgress ?? 0));
  }

  private get ownProgress(): number {
    return this.moved + (this.transport.progress ?? 0);
  }

  private get inputEnded(): boolean {
    return this.peerEnded || this.reader.state === 'discarding';
  }

  /** Stops reading, and drops what still arrives. */
  endInput(): void {
    if (this.reader.state !== 'open') return;
    this.port?.endInput();
    this.dropInput('discarding');
    this.onDirectionEnded();
  }

  /** Reads find the end, or fail if `state` is `closed`. The peer is never left blocked on what it sends. */
  dropInput(state: 'discarding' | 'closed'): void {
    const needsDraining = state === 'discarding' || !this.writer.idle || this.writer.queuedBytes > 0;
    this.port?.discardInput();
    this.reader.readAhead = this.port === undefined && needsDraining && !this.settings.oneWay ? MAX_CAPACITY : 0;
    this.reader.stop(state);
    if (this.reader.readAhead > 0) this.reader.resume();
  }

  /** With `atOnce`, reads find the end and a port does not wait for its peer. Cancelling aborts. */
  close(signal?: AbortSignal, atOnce: boolean = false): Promise<void> {
    const layer = this.takeLayer();
    if (layer !== undefined) return layer.close(signal, atOnce);
    const underWay = this.closedByOwner;
    this.closedByOwner = true;
    this.dropInput(atOnce ? 'discarding' : 'closed');
    if (!underWay && !this.released) {
      this.watchClose();
      if (this.error === undefined) this.finish(atOnce);
      else this.fail(this.error);
    }
    if (signal?.aborted === true) this.abort(signal.reason);
    const stopListening = onAbort(signal, (reason) => this.abort(reason));
    const joined = !this.released || signal?.aborted === true;
    return this.closed.then((error) => {
      stopListening();
      if (this.lost || (joined && this.interrupted)) throw error;
      this.writer.throwUnseenFailure();
    });
  }

  /** `close` for the end of a scope, which does not repeat a failure that the program has met already. */
  dispose(): Promise<void> {
    const layer = this.takeLayer();
    if (layer !== undefined) return layer.dispose();
    const told = this.closedByOwner || this.failureSeen;
    const closing = this.close();
    return told ? closing.catch(ignore) : closing;
  }

  /** Waits for a close that is under way. */
  whenFinished(signal?: AbortSignal): Promise<void> {
    return abortable(this.closed, signal).then((error) => {
      if (this.lost || this.interrupted) throw error;
    });
  }

  abort(reason?: unknown): void {
    if (this.released && this.closedByOwner) return;
    this.abortReason = reason;
    this.abortWithLoss(reason ?? closedError('The connection was aborted'));
    this.closedByOwner = true;
    this.lost = false;
    this.writer.dropUnsent();
  }

  /** Aborts because the stream cannot go on. Unlike `abort`, a later `close` rejects. */
  abortWithLoss(error: unknown): void {
    this.reader.stop('closed', this.error ?? error);
    if (this.released) return;
    this.error ??= error;
    this.lost = this.interrupted = true;
    this.writer.halt(this.error);
    this.writer.dropUnsent();
    this.release();
    this.abortTransport(error);
  }

  /** Gives the transport up, as it is, with the bytes on either side of it. */
  detach(): { unread: Buffer; unwritten: Buffer } {
    const { reader, writer } = this;
    if (this.closedByOwner || (this.finishing && !this.released)) throw closedError();
    this.checkUnshared();
    if (!this.released && (reader.intake?.pending !== undefined || writer.waitingFor === 'transport')) {
      throw codedError('ERR_BUSY', 'A call to the transport is under way');
    }
    writer.checkAttached();
    const unread = reader.takeAll();
    reader.stop('closed', movedError());
    writer.halt(movedError());
    const unwritten = writer.takeUnsent();
    this.port?.detach();
    this.closedByOwner = true;
    this.lost = false;
    this.release();
    return { unread, unwritten };
  }

  /** Throws if a read waits or a loan is out. */
  checkUnshared(): void {
    this.reader.checkIdle();
    if (this.reader.lock?.isFree === false || this.writer.lock?.isFree === false) {
      throw codedError('ERR_BUSY', 'A loan is unfinished');
    }
  }

  /** Starts the timeout that the state calls for, afresh. */
  watchForSilence(): void {
    if (this.released || this.closeWatched || this.error !== undefined) return;
    const { idleTimeout, halfOpenTimeout, oneWay } = this.settings;
    const halfOpen = (this.inputEnded || this.outputEnded) && halfOpenTimeout > 0 && !oneWay;
    const name = halfOpen && (idleTimeout === 0 || halfOpenTimeout < idleTimeout) ? 'halfOpenTimeout' : 'idleTimeout';
    const timeout = this.settings[name];
    this.watch(timeout, () => this.fail(timeoutError(`Nothing moved for ${timeout} ms (${name})`)));
  }

  /** Aborts if output stops moving for `closeTimeout`. */
  watchClose(): void {
    if (this.closeWatched || this.error !== undefined) return;
    this.closeWatched = true;
    const { closeTimeout } = this.settings;
    this.watch(closeTimeout, () => {
      this.abortWithLoss(timeoutError(`The close made no progress for ${closeTimeout} ms (closeTimeout)`));
    });
  }

  onPeerEnded(): void {
    const known = this.peerEnded;
    this.peerEnded = true;
    if (this.error !== undefined && !this.settings.oneWay) this.fail(this.error);
    else if (!known) this.onDirectionEnded();
  }

  onOutputEnded(): void {
    this.outputEnded = true;
    if (this.closedByOwner || this.settings.oneWay) return;
    this.onDirectionEnded();
    if (this.finishing) return;
    // The peer's end releases the transport, so it is looked for even if the program does not read.
    if (this.partner === undefined) this.reader.readAhead ||= this.reader.capacity;
    this.reader.resume();
  }

  onFailed(error: unknown): void {
    this.fail(error);
  }

  onInputError(error: unknown): void {
    if (this.port !== undefined || !(this.settings.oneWay || this.finishing)) this.fail(error);
  }

  onOutputError(error: unknown): void {
    if (this.released || this.error !== undefined) return;
    if (this.port !== undefined || this.closedByOwner || (this.peerEnded && !this.settings.oneWay)) {
      this.fail(error);
      return;
    }
    this.error = error;
    this.writer.halt(error);
    if (this.settings.oneWay) return;
    this.watch(SALVAGE_TIMEOUT, () => this.fail(error));
    this.reader.readAhead = MAX_CAPACITY;
    this.reader.resume();
  }

  private takeLayer(): Channel | undefined {
    const { layer } = this;
    this.layer = undefined;
    return layer?.released === false ? layer : undefined;
  }

  private watch(timeout: number, onStall: () => void): void {
    this.watchdog?.stop();
    this.watchdog = timeout > 0 && !this.released ? new Watchdog(this, timeout, onStall) : undefined;
  }

  private onDirectionEnded(): void {
    if (this.closedByOwner || this.released || this.settings.oneWay) return;
    this.watchForSilence();
    if (this.inputEnded && this.outputEnded) this.finish(false);
  }

  /** Sends what is left, then closes the transport. */
  private finish(atOnce: boolean): void {
    // Both directions had ended, so all is sent and only the wait for the peer is left to cut short.
    if (this.finishing && atOnce) this.port?.closeAtOnce().catch(ignore);
    if (this.finishing) return;
    this.finishing = true;
    this.deliverAndClose(atOnce).then(
      () => {
        this.writer.halt();
        this.release();
      },
      (error: unknown) => {
        this.lost ||= this.port === undefined && !this.released;
        this.fail(asFailure(error));
      },
    );
  }

  private async deliverAndClose(atOnce: boolean): Promise<void> {
    const { writer, port } = this;
    const seal = (): Promise<void> => {
      writer.sealed = true;
      if (writer.lock !== undefined) writer.lock.refuseAll(closedError());
      writer.lock = undefined;
      return this.outputEnded ? RESOLVED : writer.whenSent(true);
    };
    // Writes that wait behind a loan were made before the close, so they leave first.
    const sent = writer.lock !== undefined && writer.hasLockedOutWrites ? writer.lock.run(seal) : attempt(seal);
    if (sent !== RESOLVED) await sent;
    if (this.released) return;
    this.closingTransport = port === undefined;
    this.reader.readAhead = 0;
    this.reader.intake?.cancel();
    await (atOnce && port !== undefined ? port.closeAtOnce() : this.transport.close());
  }

  /** Releases the transport, and leaves the input that has arrived readable. */
  private fail(error: unknown): void {
    if (this.released) return;
    const { port, writer } = this;
    this.error ??= error;
    writer.halt(this.error);
    this.release();
    if (port === undefined) this.abortTransport(this.error);
    else port.fail(this.error);
    this.lost ||= writer.droppedBytes || (port?.lostOutput ?? writer.sent > 0);
    this.reader.fail(this.error);
  }

  private abortTransport(reason: unknown): void {
    this.reader.intake?.cancel();
    try {
      this.transport.abort(reason);
    } catch (error) {
      process.emitWarning(codedError('ERR_TRANSPORT', "The transport's abort() threw", { cause: error }));
    }
  }

  private release(): void {
    if (this.released) return;
    this.released = true;
    this.watchdog?.stop();
    this.watchdog = undefined;
    this.reader.ring.retire();
    this.outcome?.resolve(asValue(this.error));
  }
}
