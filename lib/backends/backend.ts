import type {
  Acceptor,
  AcceptorOptions,
  AttemptObserver,
  AttemptOptions,
  SocketDriver,
  TcpOptions,
} from '../drivers/socket-driver';
import type { Address } from '../errors';

/** What a back end holds in this thread. */
export interface Usage {
  readonly sockets: number;
  readonly listeners: number;
  readonly pipes: number;
  /** The memory of its own pool, if it has one. */
  readonly lentBytes: number;
  readonly spareBytes: number;
}

/** A source of sockets. Hosts are IP addresses, options have been checked, and failures are system errors. */
export interface Backend {
  readonly name: 'native' | 'node';
  /** Connects to one address, and tells `observer` later. Returns the function that gives up. */
  connect(remote: Address, options: AttemptOptions, observer: AttemptObserver): () => void;
  listen(at: Address, options: AcceptorOptions): Acceptor | Promise<Acceptor>;
  /** Accepts from someone else's socket. With a `backlog` it need only be bound, and is made to listen. */
  inherit(fd: number, options: AcceptorOptions): Acceptor | Promise<Acceptor>;
  pair(): [SocketDriver, SocketDriver];
  /** A socket on a copy of someone else's descriptor. */
  adopt(fd: number, options: TcpOptions): SocketDriver;
  usage(): Usage;
}
