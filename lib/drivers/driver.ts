import type { Payload } from '../bytes/payload';
import type { Pool } from '../bytes/pool';
import type { Ring } from '../bytes/ring';

/** Nothing could be moved. `onReadable` or `onWritable` follows. */
export const WOULD_BLOCK = -1;
/** A read has begun. `onReceived` or `onReceiveFailed` follows, and then `onReadable` unless it was cancelled. */
export const PENDING = -2;

/** The method by which a transport offers a driver of its own. */
export const kDriver: unique symbol = Symbol('driver');

export interface DriverReader {
  readonly capacity: number;
  /** For a driver that reads many connections in a batch: the empty ring of a waiting read. `onReadable` follows. */
  ringToFill(): Ring | undefined;
  onReadable(): void;
  /** `bytes` is valid only during the call, and empty at the end of the input. */
  onReceived(bytes: Uint8Array): void;
  onReceiveFailed(error: unknown): void;
}

export interface DriverWriter {
  /** For a driver that writes many connections in a batch: a ring that is due. `onSent` and `onTurnEnd` follow. */
  ringToSend(): Ring | undefined;
  onSent(count: number): void;
  onTurnEnd(): void;
  onWritable(): void;
}

/**
 * `peerEnded`: the peer has ended its output, some of which may be unread. `outputFailed`: nothing more can be sent, but
 * input may still be on its way. `failed`: the driver has released itself, and input that came first can be received.
 */
export type DriverEvent = 'peerEnded' | 'outputFailed' | 'failed';

/** The owner of a driver. It is called from the event loop, never from inside one of its own calls. */
export interface DriverClient {
  /** Whether any call is waiting on the driver. */
  readonly busy: boolean;
  readonly reader: DriverReader;
  readonly sender: DriverWriter;
  apply(event: DriverEvent, error?: unknown): void;
  close(): Promise<void>;
  dispose(): Promise<void>;
  abort(reason?: unknown): void;
}

/** Input that goes from one driver to another, out of JavaScript's sight. */
export interface Flow {
  /** Has a metered flow pass on up to `allowance` bytes now. Returns the count; unless that is all, it asks anew. */
  pull(allowance: number): number;
  /** Does nothing if it has stopped. */
  stop(): void;
}

export interface FlowObserver {
  /** Gets the count of bytes passed on. It can come from inside any call on either driver. */
  onStopped(count: number): void;
  /** Makes the flow a metered one, which calls this when it has input and then waits for `pull`. */
  readonly onAsking?: ((flow: Flow) => void) | undefined;
}

/** All that the core knows of what lies below it. A call that moves bytes throws once the driver has failed. */
export interface Driver {
  /** The memory that its rings use. */
  readonly pool: Pool;
  /** Whether input is worth taking in before a read asks for it. */
  readonly readsAhead: boolean;
  /** Whether a write is worth sending together with the ring. Not if offering it keeps it from being cancelled. */
  readonly gathers: boolean;
  /** Whether it keeps the process alive while it is open. Otherwise the timers of a waiting call have to. */
  readonly holdsProcess: boolean;
  /** Any number that changes when bytes move. */
  readonly progress: number;
  readonly bytesWritten: number;
  /** After a failure: whether bytes that it had taken may not have arrived. */
  readonly lostOutput: boolean;
  /** Whether the output has ended, perhaps under an earlier owner. */
  readonly outputEnded: boolean;

  /** Makes `client` the owner. Throws `ERR_BUSY` if there is another. */
  attach(client: DriverClient): void;
  /** Throws `ERR_BUSY` while a read is pending. */
  detach(): void;

  /** Adds up to `room` bytes to the ring. Returns a count, 0 at the end, `WOULD_BLOCK` or `PENDING`. */
  receive(ring: Ring, room: number): number;
  /** The same into a caller's memory. A pending read that may be cancelled takes `room` bytes elsewhere instead. */
  receiveInto(target: Uint8Array, room: number, cancellable: boolean): number;
  /** Holds `onReadable` back until the next `receive`. */
  pauseInput(): void;
  /** Cancels the pending read, if there is one, and resolves once that has settled. It loses no bytes. */
  cancelReceive(): Promise<void> | undefined;
  /** Drops all input from now on, so that the peer is never left blocked on what it sends. */
  discardInput(): void;
  /** Discards input while the output goes on, and tells the peer so where the protocol can. */
  endInput(): void;

  /**
   * Offers the ring's bytes and then `count` of the payload's, and consumes neither. Returns how many were taken, or
   * `WOULD_BLOCK`; or a promise of the count, and then the ring is pinned.
   */
  send(ring: Ring, payload: Payload | undefined, count: number): number | Promise<number>;
  /** Like `send`, for bytes of a file, which the kernel reads. 0 says that they have to be read and sent instead. */
  sendFile?(file: number, position: number, count: number): number;
  /** Calls the writer's `onTurnEnd` before the event loop next sleeps. */
  sendAtTurnEnd(): void;
  /** Pushes out what the driver itself holds back, if it ever does. */
  readonly flush?: (() => Promise<void>) | undefined;
  /** False if `flush` has nothing to do just now. */
  readonly holdsOutput?: boolean;
  end(): Promise<void>;

  /**
   * Passes up to `length` bytes of input straight to `sink`, if it can. The flow stops at anything unusual, such as
   * another write to the sink. What it did not pass on, `receive` gives next, with the end or the error.
   */
  startFlow?(sink: Driver, length: number, observer: FlowObserver): Flow | undefined;
  /** Stops the flow that writes to this driver, if there is one. */
  stopInflow?(): void;
  /** What that flow has read and could not yet write. */
  readonly inflowBytes?: number;
  /** Resolves once a reset can no longer destroy what was sent, or the driver is released. */
  delivered(): Promise<void>;
  /** Delivers the output and releases the driver. Unless input is being discarded it can still be received. */
  close(): Promise<void>;
  /** Like `close`, but it does not wait for the peer. It may cut a `close` short. */
  closeAtOnce(): Promise<void>;
  /** Releases the driver and resets the peer, unless `isGivingUp(reason)` and the output is complete. */
  abort(reason?: unknown): void;
  /** Like `abort`, but input that has arrived can still be received. */
  fail(error: unknown): void;
}

export function mayHoldOutput(driver: Driver): boolean {
  return driver.flush !== undefined && driver.holdsOutput !== false;
}
