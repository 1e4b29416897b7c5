import { selectBackend } from '../backends/select';
import type { Acceptor, SocketDriver, TcpOptions } from '../drivers/socket-driver';
import { codeOf, ignore, type Address } from '../errors';

/** The libuv handle of a connection that Node has accepted. */
export interface AcceptedHandle {
  readonly fd: number;
  close(): void;
}

/**
 * The connections of a socket that Node has bound: those that we accept from it, and those that Node hands over.
 * Under cluster's round robin there are only the second kind.
 */
export class NodeAcceptor implements Acceptor {
  isOpen = true;
  private readonly handedOver: SocketDriver[] = [];
  private listener: () => void = ignore;

  constructor(
    private readonly own: Acceptor | undefined,
    private readonly options: TcpOptions,
  ) {}

  get address(): Address {
    return this.own?.address ?? { path: '' };
  }

  get failures(): number {
    return this.own?.failures ?? 0;
  }

  handOver(handle: AcceptedHandle): void {
    try {
      this.handedOver.push(selectBackend().adopt(handle.fd, this.options));
    } catch (error) {
      // That one means that the client has gone already.
      if (codeOf(error) !== 'ENOTCONN') process.emitWarning(error as Error);
    }
    handle.close();
    this.listener();
  }

  onReady(listener: () => void): void {
    this.listener = listener;
    this.own?.onReady(listener);
  }

  accept(): SocketDriver | undefined {
    return this.handedOver.shift() ?? this.own?.accept();
  }

  pause(): void {
    this.own?.pause();
  }

  setReferenced(referenced: boolean): void {
    this.own?.setReferenced(referenced);
  }

  close(): void {
    this.isOpen = false;
    this.own?.close();
    for (const driver of this.handedOver.splice(0)) driver.abort();
  }
}
