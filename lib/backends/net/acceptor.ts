import { once } from 'node:events';
import { Server as NetServer, type AddressInfo, type Socket as NetSocket } from 'node:net';

import { DEFAULT_BACKLOG, type Acceptor, type AcceptorOptions } from '../../drivers/socket-driver';
import { ignore, type Address } from '../../errors';
import { forNode, localAddressOf, remoteAddressOf } from './addresses';
import { NetDriver } from './driver';
import { checkPath, checkReusePort } from './limits';

export const openAcceptors: Set<NetAcceptor> = new Set();

async function listening(where: object): Promise<NetServer> {
  const server = new NetServer({ allowHalfOpen: true, pauseOnConnect: true });
  await once(server.listen({ ...where, exclusive: true }), 'listening');
  return server;
}

/** A server of node:net's. That accepts without being asked, so the backlog is kept here, unread. */
export class NetAcceptor implements Acceptor {
  readonly address: Address;
  failures = 0;
  private listener: () => void = ignore;
  private readonly backlog: { socket: NetSocket; local: Address; remote: Address }[] = [];
  private error: Error | undefined = undefined;
  private wanted = false;

  private constructor(
    private readonly server: NetServer,
    at: Address,
    private readonly options: AcceptorOptions,
  ) {
    this.address = at.path === undefined ? { host: at.host, port: (server.address() as AddressInfo).port } : at;
    openAcceptors.add(this);
    server.on('connection', (socket) => this.onConnection(socket));
    server.on('error', (error) => {
      this.error = error;
      this.notify();
    });
  }

  static async open(at: Address, options: AcceptorOptions): Promise<NetAcceptor> {
    const { backlog = DEFAULT_BACKLOG, reusePort = false, ipv6Only = false } = options;
    const tcp = at.path === undefined ? { reusePort, ipv6Only: ipv6Only && at.host.includes(':') } : {};
    checkPath(at, 'listen');
    if (tcp.reusePort === true) checkReusePort();
    return new NetAcceptor(await listening({ ...forNode(at), ...tcp, backlog }), at, options);
  }

  /** node:net cannot copy a descriptor, so closing closes `fd` itself. */
  static async inherit(fd: number, options: AcceptorOptions): Promise<NetAcceptor> {
    const server = await listening({ fd, backlog: DEFAULT_BACKLOG });
    const { address: host, port } = (server.address() ?? {}) as Partial<AddressInfo>;
    return new NetAcceptor(server, host === undefined || port === undefined ? { path: '' } : { host, port }, options);
  }

  get isOpen(): boolean {
    return openAcceptors.has(this);
  }

  onReady(listener: () => void): void {
    this.listener = listener;
  }

  accept(): NetDriver | undefined {
    const { error } = this;
    const next = this.backlog.shift();
    if (next !== undefined) {
      this.failures = 0;
      return new NetDriver(next.socket, next.local, next.remote, this.options);
    }
    this.wanted = true;
    this.error = undefined;
    if (error === undefined || !this.isOpen) return undefined;
    this.failures++;
    throw error;
  }

  pause(): void {
    this.wanted = false;
  }

  setReferenced(referenced: boolean): void {
    this.server[referenced ? 'ref' : 'unref']();
  }

  close(): void {
    if (!openAcceptors.delete(this)) return;
    this.server.close();
    for (const { socket } of this.backlog.splice(0)) this.refuse(socket);
  }

  private onConnection(socket: NetSocket): void {
    const isTcp = this.address.path === undefined;
    socket.on('error', ignore).unref();
    if (this.backlog.length > (this.options.backlog ?? DEFAULT_BACKLOG) || !this.isOpen) {
      this.refuse(socket);
      return;
    }
    const [local, remote] = isTcp ? [localAddressOf(socket), remoteAddressOf(socket)] : [this.address, { path: '' }];
    this.backlog.push({ socket, local, remote });
    this.notify();
  }

  private notify(): void {
    if (this.wanted) this.listener();
  }

  private refuse(socket: NetSocket): void {
    if (this.address.path === undefined) socket.resetAndDestroy();
    else socket.destroy();
  }
}
