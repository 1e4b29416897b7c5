import type { Transport } from '../transport/transport';

/** What `receive` returns when there is nothing to read yet. */
export const WOULD_BLOCK = -1;

/** The method by which a transport offers its port. */
export const kPort: unique symbol = Symbol('port');

/** Takes one transfer from each of many ports, to make them back to back. */
export interface Batch {
  add(memory: Uint8Array, offset: number, length: number): void;
}

export interface PortReader {
  /** May add room for input. `onReceived` then follows, before anything else happens. */
  offerRoom(batch: Batch): void;
  onReceived(count: number): void;
  onReadable(): void;
}

export interface PortWriter {
  /** May add buffered output. `onSent` then follows, before anything else happens. */
  offerBytes(batch: Batch): void;
  onSent(count: number): void;
  onTurnEnd(): void;
  onWritable(): void;
}

/** The owner of a port. It is called from the event loop, never from inside one of its own calls. */
export interface PortClient {
  /** Whether any call is waiting on the port. */
  readonly busy: boolean;
  readonly reader: PortReader;
  readonly writer: PortWriter;
  /** The peer has ended its output. Some of it may be unread. */
  onPeerEnded(): void;
  /** The port has failed and released itself. Input that came first can still be received. */
  onFailed(error: unknown): void;
  close(): Promise<void>;
  dispose(): Promise<void>;
  abort(reason?: unknown): void;
}

/**
 * The fast path of a transport that can be tried without waiting. The kernel reads and writes the caller's
 * memory during a call and never after it, so a port needs no promise, copy or pinned memory.
 */
export interface Port extends Pick<Transport, 'end' | 'abort'> {
  readonly progress: number;
  /** Bytes handed to the kernel. */
  readonly bytesWritten: number;
  /** Whether the port failed before the peer had acknowledged all that was sent. */
  readonly lostOutput: boolean;
  /** Whether the output has ended, perhaps under an earlier owner. */
  readonly outputEnded: boolean;

  /** Makes `client` the owner. Throws `ERR_BUSY` if there is another. */
  attach(client: PortClient): void;
  detach(): void;

  /** False if `receive` is sure to block. `onReadable` then follows. */
  mayHaveInput(): boolean;
  /** Returns a count, 0 at the end, or `WOULD_BLOCK`, after which `onReadable` follows. */
  receive(target: Uint8Array, offset: number, length: number): number;
  /** Holds `onReadable` back until `receive` next would block. */
  pauseInput(): void;
  /** Drops all input from now on. */
  discardInput(): void;
  /** Discards input, and tells the peer so where the protocol can. */
  endInput(): void;

  /** Returns the count taken. If that is short, `onWritable` follows. */
  send(source: Uint8Array, offset: number, length: number): number;
  sendChunks(chunks: readonly Uint8Array[], length: number): number;
  /** Calls the writer's `onTurnEnd` before the event loop next sleeps. */
  sendAtTurnEnd(): void;

  /**
   * Passes input straight to `sink`, out of JavaScript's sight, until the input ends or anything goes wrong on
   * either side. It never rejects: what it did not pass on, `receive` gives next, with the end or the error.
   */
  forwardTo(sink: Port): Promise<void>;
  /** Resolves once a reset can no longer destroy what was sent, or the port is released. */
  delivered(): Promise<void>;
  /** Like the transport's, but unless input is being discarded it can still be received afterwards. */
  close(): Promise<void>;
  /** Shuts both directions and releases the port without waiting for the peer. */
  closeAtOnce(): Promise<void>;
  /** Like `abort`, but input that has arrived can still be received. */
  fail(error: unknown): void;
}

export function portOf(transport: object): Port | undefined {
  return (transport as { [kPort]?: () => Port })[kPort]?.();
}
