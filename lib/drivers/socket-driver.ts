import type { Address, CodedError } from '../errors';
import type { Driver, DriverClient } from './driver';

export const DEFAULT_KEEP_ALIVE = 60_000;
/** Linux takes no more. */
export const MAX_KEEP_ALIVE = 32_767_000;
export const DEFAULT_BACKLOG = 4096;
/** Nothing tells when a Unix listener's full backlog has room again, so a connect is tried after this long. */
export const BACKLOG_RETRY = 10;

/** Options that a TCP socket has from the start. */
export interface TcpOptions {
  noDelay?: boolean | undefined;
  keepAlive?: number | undefined;
}

/** Times are in milliseconds. */
export type SocketOption = 'noDelay' | 'keepAlive' | 'userTimeout' | 'receiveBufferSize' | 'sendBufferSize';

/** The driver of a connected TCP or Unix socket. */
export interface SocketDriver extends Driver {
  readonly client: DriverClient | undefined;
  readonly isOpen: boolean;
  /** -1 once released. */
  readonly fd: number;
  readonly isUnix: boolean;
  readonly localAddress: Address;
  readonly remoteAddress: Address;
  /** Bytes taken from the kernel, apart from those that were discarded. */
  readonly bytesRead: number;
  /** Bytes that a reset would destroy, if it can tell. */
  readonly unacknowledged?: number;
  /** The program has learnt the descriptor's number, and may give it to another process. */
  markShared?(): void;
  /** Makes `bytes` the next input. */
  putBack(bytes: Buffer): void;
  /** Whether the socket keeps the process alive. It does at first. */
  setReferenced(referenced: boolean): void;
  /** Throws a system error. */
  setOption(option: SocketOption, value: number): void;
}

export interface AcceptorOptions extends TcpOptions {
  backlog?: number | undefined;
  reusePort?: boolean | undefined;
  ipv6Only?: boolean | undefined;
}

/** A listening socket. It accepts only when asked, so that waiting connections stay in the kernel's backlog. */
export interface Acceptor {
  readonly address: Address;
  readonly isOpen: boolean;
  /** How many times in a row `accept` has failed. */
  readonly failures: number;
  /** Names what is called when `accept` is worth trying again. */
  onReady(listener: () => void): void;
  /** The next socket, or else nothing, and the listener is called. After a failure it rests before it tries again. */
  accept(): SocketDriver | undefined;
  /** Holds the listener back until `accept` next finds nothing. */
  pause(): void;
  setReferenced(referenced: boolean): void;
  close(): void;
}

export interface AttemptOptions extends TcpOptions {
  localAddress?: string | undefined;
  localPort?: number | undefined;
}

/** Hears how an attempt to connect ended, and never from inside the call that began it. */
export interface AttemptObserver {
  onConnected(driver: SocketDriver): void;
  onRefused(error: CodedError): void;
}
