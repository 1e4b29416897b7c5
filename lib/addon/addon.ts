import { constants } from 'node:os';

import type { Block } from '../bytes/pool';
import { loadBinary } from './binary';
import type { TlsCalls } from './tls-calls';

/** The bits of a report, as in native/socket.h. */
export const READABLE = 1;
export const WRITABLE = 2;
/** The peer has ended or the connection has failed, perhaps behind unread input. */
export const HANG_UP = 4;
export const FLOW_DONE = 8;
/** The peer has acknowledged all that was sent, or all but a FIN. */
export const DELIVERED = 16;
/** A metered flow has input to read. */
export const FLOW_ASKS = 32;

export const EAGAIN: number = -constants.errno.EAGAIN;

/** Whether the kernel is short of memory, which says nothing about the connection. */
export function isShortage(errno: number): boolean {
  return errno === -constants.errno.ENOBUFS || errno === -constants.errno.ENOMEM;
}

/**
 * The addon's calls. None waits or throws: a failure is a negative errno. They take only descriptors that the addon
 * owns, and keep no pointer to JavaScript's memory. An address is the text "port name".
 */
export interface Addon {
  /** Pairs of descriptor and events, filled before each call of `dispatch`. */
  readonly reports: Int32Array;
  /** Whether sockets follow the rules of XNU, the kernel of macOS. */
  readonly xnu: boolean;
  /** Undefined in a process that lacks OpenSSL 3. */
  readonly tls: TlsCalls | undefined;
  listen(name: string, port: number, backlog: number, reusePort: boolean, ipv6Only: boolean, file: string): number;
  /** A copy of someone else's listening socket. With a `backlog` of 0 or more, the socket need only be bound. */
  inherit(fd: number, backlog: number): number;
  /** Starts connecting. The socket turns writable or hangs up when that is over. */
  connect(name: string, port: number, localHost: string, localPort: number): number;
  pair(): [number, number] | number;
  /** A close-on-exec copy of someone else's connected stream socket. */
  duplicate(fd: number): number;
  /** `peer` gets the length of the peer's address, then its text. */
  accept(fd: number, peer: Uint8Array): number;
  /** The smallest block that holds `size` bytes, if there is memory. Later calls name it by its number. */
  borrow(size: number): Block | undefined;
  giveBack(block: number): void;
  abandon(block: number): void;
  receiveInto(fd: number, target: Uint8Array): number;
  receive(fd: number, block: number, offset: number, length: number): number;
  send(fd: number, block: number, offset: number, length: number): number;
  sendChunks(fd: number, chunks: readonly Uint8Array[]): number;
  /** 0 says that the kernel cannot send this part of the file itself. */
  sendFile(fd: number, file: number, position: number, count: number): number;
  /** `receive` or `send` on each of `count` sockets. lib/addon/batch.ts gives the layout. */
  receiveEach(slots: Int32Array, count: number): number;
  sendEach(slots: Int32Array, count: number): number;
  /** Readiness is level-triggered. A socket that is not watched for input still reports `HANG_UP`. */
  watch(fd: number, events: number): number;
  setReferenced(fd: number, referenced: boolean): number;
  /** From now on, another holder of the descriptor may make it blocking. */
  markShared(fd: number): number;
  setOption(fd: number, option: number, value: number): number;
  localAddress(fd: number): string | number;
  remoteAddress(fd: number): string | number;
  takeError(fd: number): number;
  /** Sent bytes that the peer has not acknowledged. A FIN counts as one, but not on XNU. */
  unacknowledged(fd: number): number;
  shutdown(fd: number, read: boolean, write: boolean): number;
  close(fd: number, reset: boolean): number;
  /** A `length` of -1 is none. A `metered` flow reads only in `pullFlow`, which returns the count. */
  startFlow(source: number, sink: number, length: number, metered: boolean): number;
  pullFlow(source: number, allowance: number): number;
  /** `status` gets the bytes received and sent, the errors met on the source and on the sink, and 1 at the end. */
  flowStatus(source: number, status: Float64Array): number;
  /** `held` takes the bytes that were received and not sent. */
  endFlow(source: number, held: Uint8Array): number;
  usage(): [pipes: number, lentBytes: number, spareBytes: number];
}

interface AddonModule {
  open(dispatch: (count: number) => boolean): Addon;
}

/** Loads the addon. Throws `ERR_NO_NATIVE_SOCKETS` where it cannot run. */
export function openAddon(dispatch: (count: number) => boolean): Addon {
  // Node-API leaves an object of this many properties as a hash table, which every call would have to search.
  return { ...(loadBinary() as AddonModule).open(dispatch) };
}
