import { constants } from 'node:os';

import { DEFAULT_BACKLOG, type Acceptor, type AcceptorOptions, type TcpOptions } from '../drivers/socket-driver';
import { ignore, systemError, type Address } from '../errors';
import { clearTimeout, setTimeout } from '../time/timers';
import { EAGAIN, READABLE } from './addon';
import { kindOf, nameAndPort, parseAddress } from './addresses';
import { addon, checked, Descriptor } from './descriptor';
import { NativeDriver } from './native-driver';
import { applyTcpOptions } from './options';

const ACCEPTS_PER_TURN = 64;
/**
 * Finding the queue empty costs the kernel a whole socket, made and freed. So after a connection that came alone, this
 * many events accept one each without looking for a second. One that does wait raises the next event.
 */
const SINGLE_ACCEPTS = 7;
const FAILURE_BACKOFF = 100;
/** Failures of the one connection that was next in line (accept(2)). */
const CONNECTION_FAULTS = new Set(
  (['ECONNABORTED', 'ECONNRESET', 'EPROTO', 'ENETDOWN', 'ENETUNREACH', 'EHOSTUNREACH'] as const).map(
    (name) => -constants.errno[name],
  ),
);

const UNFIT: Partial<Record<string, string>> = {
  EBADF: 'is not open',
  ENOTSOCK: 'is not a socket',
  EPROTOTYPE: 'is not a stream socket',
  EISCONN: 'is a connection, not a listening socket',
  EINVAL: 'is not listening',
  EBUSY: "is the library's own",
};

const peerText = Buffer.alloc(256);

/** The absolute path of a listener's file, if it has one. Not normalised: after a link, `..` leads elsewhere. */
function fileOf({ path }: Address): string {
  if (path === undefined || path.includes('\0')) return '';
  return path.startsWith('/') ? path : `${process.cwd()}/${path}`;
}

/** A listening socket of the addon's. */
export class NativeAcceptor extends Descriptor implements Acceptor {
  readonly address: Address;
  failures = 0;
  private listener: () => void = ignore;
  private readonly onAnyHost: boolean;
  private budget = ACCEPTS_PER_TURN;
  private singlesLeft = 0;
  private backoff: NodeJS.Timeout | undefined = undefined;

  /** Set while connections may be waiting that came before the listener had these options to pass on. */
  private optionsForEarlier: TcpOptions | undefined = undefined;

  private constructor(fd: number, at: Address | undefined, options: TcpOptions) {
    super(fd);
    const bound = addon().localAddress(fd);
    this.address = at?.path === undefined && typeof bound === 'string' ? parseAddress(bound) : (at ?? { path: '' });
    this.onAnyHost = this.address.host === '0.0.0.0' || this.address.host === '::';
    if (this.address.path !== undefined) return;
    // Accepted sockets inherit them.
    applyTcpOptions(fd, options);
    if (at === undefined) this.optionsForEarlier = options;
  }

  static listen(at: Address, options: AcceptorOptions): NativeAcceptor {
    const { backlog = DEFAULT_BACKLOG, reusePort = false, ipv6Only = false } = options;
    const shared = reusePort && at.path === undefined;
    const fd = addon().listen(...nameAndPort(at), backlog, shared, ipv6Only, fileOf(at));
    return new NativeAcceptor(checked(fd, 'listen', at), at, options);
  }

  static inherit(fd: number, options: AcceptorOptions): NativeAcceptor {
    const copy = addon().inherit(fd, options.backlog ?? -1);
    if (copy >= 0) return new NativeAcceptor(copy, undefined, options);
    const error = systemError(copy, 'listen');
    const reason = UNFIT[error.code];
    throw reason === undefined
      ? error
      : Object.assign(error, { message: `${error.message}: descriptor ${fd} ${reason}` });
  }

  onReady(listener: () => void): void {
    this.listener = listener;
  }

  onEvents(): void {
    this.budget = this.singlesLeft > 0 ? 1 : ACCEPTS_PER_TURN;
    if (this.singlesLeft > 0) this.singlesLeft--;
    this.listener();
  }

  /** A socket file would outlive the process, and refuse the next `listen`. */
  override onExit(): void {
    this.close();
  }

  accept(): NativeDriver | undefined {
    if (this.fd < 0 || this.backoff !== undefined) return undefined;
    while (this.budget > 0) {
      this.budget--;
      const fd = addon().accept(this.fd, peerText);
      if (fd >= 0) return this.wrap(fd);
      if (fd !== EAGAIN && !CONNECTION_FAULTS.has(fd)) throw this.rest(fd);
      if (fd !== EAGAIN) continue;
      const isSecondTry = this.budget === ACCEPTS_PER_TURN - 2;
      if (isSecondTry) this.singlesLeft = SINGLE_ACCEPTS;
      this.budget = 0;
      this.optionsForEarlier = undefined;
    }
    this.watch(READABLE, true);
    return undefined;
  }

  pause(): void {
    this.watch(READABLE, false);
  }

  close(): void {
    clearTimeout(this.backoff);
    this.release(false);
  }

  private wrap(fd: number): NativeDriver {
    this.failures = 0;
    if (this.optionsForEarlier !== undefined) applyTcpOptions(fd, this.optionsForEarlier);
    const local = this.onAnyHost ? addon().localAddress(fd) : this.address;
    const remote = peerText.toString(undefined, 1, 1 + (peerText[0] as number));
    const driver = new NativeDriver(fd, kindOf(this.address), typeof local === 'number' ? this.address : local, remote);
    // Most clients speak first, and have done so by now.
    driver.input.expect();
    return driver;
  }

  private rest(errno: number): Error {
    this.failures++;
    this.pause();
    this.budget = 0;
    this.backoff = setTimeout(() => {
      this.backoff = undefined;
      this.listener();
    }, FAILURE_BACKOFF).unref();
    return systemError(errno, 'accept', this.address);
  }
}
