import { constants } from 'node:os';

import { EAGAIN, READABLE } from '../addon/addon';
import { checked, Descriptor, addon } from '../addon/descriptor';
import { SocketPort } from '../addon/native-driver';
import { abortable, waitRules, type WaitOptions } from '../cancel';
import { settingsFrom, type Settings } from '../core/settings';
import { ignore, systemError, type Address } from '../errors';
import { clearTimeout, setTimeout } from '../time/timers';
import { integer, ofType, type Rules } from '../validate';
import { addressesOf } from './lookup';
import {
  applyTcpOptions,
  connectionRules,
  endpointOf,
  endpointRules,
  nameAndPort,
  parseAddress,
  type ConnectionOptions,
  type EndpointOptions,
} from './options';
import { Socket } from './socket';

/** Port 0 picks a free one. The connection options apply to every accepted connection. */
export interface ListenOptions extends EndpointOptions, ConnectionOptions, WaitOptions {
  /** How many connections the kernel holds before they are accepted, within its own limit. Default 4096. */
  backlog?: number | undefined;
  /** Lets other listeners share the port; Linux spreads connections over them. Default false. */
  reusePort?: boolean | undefined;
  /** Keeps an IPv6 listener from taking IPv4 connections. Default false. */
  ipv6Only?: boolean | undefined;
}

export const listenRules: Rules<ListenOptions> = {
  ...endpointRules,
  ...connectionRules,
  ...waitRules,
  backlog: integer(0, 2 ** 31 - 1),
  reusePort: ofType('boolean'),
  ipv6Only: ofType('boolean'),
};

const ACCEPTS_PER_TURN = 64;
const FAILURE_BACKOFF = 100;
/** Failures of the one connection that was next in line (accept(2)). */
const CONNECTION_FAULTS = new Set(
  (['ECONNABORTED', 'ECONNRESET', 'EPROTO', 'ENETDOWN', 'ENETUNREACH', 'EHOSTUNREACH'] as const).map(
    (name) => -constants.errno[name],
  ),
);

const peerText = Buffer.alloc(256);

/** The absolute path of a listener's file, if it has one. Not normalised: after a link, `..` leads elsewhere. */
function fileOf({ path }: Address): string {
  if (path === undefined || path.includes('\0')) return '';
  return path.startsWith('/') ? path : `${process.cwd()}/${path}`;
}

/** A listening socket. It accepts only when asked, so that waiting connections stay in the kernel's backlog. */
export class Acceptor extends Descriptor {
  readonly address: Address;
  readonly settings: Settings;
  /** Called when `accept` is worth trying again. */
  onReady: () => void = ignore;
  /** How many times in a row `accept` has failed. */
  failures = 0;
  private readonly onAnyHost: boolean;
  private budget = ACCEPTS_PER_TURN;
  private backoff: NodeJS.Timeout | undefined;

  private constructor(at: Address, options: ListenOptions) {
    const { backlog = 4096, reusePort = false, ipv6Only = false } = options;
    const shared = reusePort && at.path === undefined;
    super(checked(addon().listen(...nameAndPort(at), backlog, shared, ipv6Only, fileOf(at)), 'listen', at));
    const bound = addon().localAddress(this.fd);
    this.address = at.path === undefined && typeof bound === 'string' ? parseAddress(bound) : at;
    this.onAnyHost = this.address.host === '0.0.0.0' || this.address.host === '::';
    this.settings = settingsFrom(options);
    // Accepted sockets inherit them.
    if (at.path === undefined) applyTcpOptions(this.fd, options);
  }

  /** `options` have been checked. */
  static async open(options: ListenOptions): Promise<Acceptor> {
    const at = endpointOf(options);
    const own = { ...options };
    if (at.path !== undefined) return new Acceptor(at, own);
    const [host] = await abortable(addressesOf(at.host), own.signal);
    return new Acceptor({ host: host as string, port: at.port }, own);
  }

  onEvents(): void {
    this.budget = ACCEPTS_PER_TURN;
    this.onReady();
  }

  /** A socket file would outlive the process, and refuse the next `listen`. */
  override onExit(): void {
    this.close();
  }

  /** The next socket, or else nothing, and `onReady` follows. After a failure it rests before it tries again. */
  accept(): Socket | undefined {
    if (this.fd < 0 || this.backoff !== undefined) return undefined;
    while (this.budget > 0) {
      this.budget--;
      const fd = addon().accept(this.fd, peerText);
      if (fd >= 0) return this.wrap(fd);
      if (fd === EAGAIN) this.budget = 0;
      else if (!CONNECTION_FAULTS.has(fd)) throw this.rest(fd);
    }
    this.watch(READABLE, true);
    return undefined;
  }

  /** Holds `onReady` back until `accept` next finds nothing. */
  pause(): void {
    this.watch(READABLE, false);
  }

  close(): void {
    clearTimeout(this.backoff);
    this.release(false);
  }

  private wrap(fd: number): Socket {
    this.failures = 0;
    const port = new SocketPort(fd, this.address.path !== undefined);
    // Most clients speak first, and have done so by now.
    port.expectInput();
    const local = this.onAnyHost ? addon().localAddress(fd) : this.address;
    const remote = peerText.toString(undefined, 1, 1 + (peerText[0] as number));
    return new Socket(port, typeof local === 'number' ? this.address : local, remote);
  }

  private rest(errno: number): Error {
    this.failures++;
    this.pause();
    this.budget = 0;
    this.backoff = setTimeout(() => {
      this.backoff = undefined;
      this.onReady();
    }, FAILURE_BACKOFF).unref();
    return systemError(errno, 'accept', this.address);
  }
}
