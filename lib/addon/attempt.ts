import { constants } from 'node:os';

import { systemError, type Address } from '../errors';
import { applyTcpOptions, nameAndPort, type ConnectionOptions } from '../socket/options';
import { Socket } from '../socket/socket';
import { clearTimeout, setTimeout } from '../time/timers';
import { EAGAIN, HANG_UP, WRITABLE } from './addon';
import { Descriptor, addon } from './descriptor';
import { SocketPort } from './native-driver';

/** Nothing tells when a Unix listener's full backlog has room again. */
const BACKLOG_RETRY = 10;

interface AttemptOptions extends ConnectionOptions {
  localAddress?: string | undefined;
}

export interface AttemptOwner {
  onConnected(socket: Socket): void;
  onRefused(error: Error): void;
}

class Handshake extends Descriptor {
  constructor(
    fd: number,
    private readonly remote: Address,
    private readonly owner: AttemptOwner,
  ) {
    super(fd);
    this.watch(WRITABLE, true);
  }

  onEvents(events: number): void {
    const { fd, remote } = this;
    const error = addon().takeError(fd);
    // These two come only after the handshake, and the peer may have sent something first.
    if (error < 0 && error !== -constants.errno.ECONNRESET && error !== -constants.errno.EPIPE) {
      this.cancel();
      this.owner.onRefused(systemError(error, 'connect', remote));
      return;
    }
    this.watch(WRITABLE, false);
    const local = addon().localAddress(fd);
    const port = new SocketPort(fd, remote.path !== undefined);
    if (error < 0) port.failWith(error, 'read');
    else if ((events & HANG_UP) !== 0) port.onEvents(HANG_UP);
    this.owner.onConnected(new Socket(port, typeof local === 'string' ? local : { host: '', port: 0 }, remote));
  }

  cancel(): void {
    this.release(false);
  }
}

/** Connects to one address, and tells `owner` later. Returns the function that gives up. */
export function startAttempt(remote: Address, options: AttemptOptions, owner: AttemptOwner): () => void {
  let handshake: Handshake | undefined;
  let timer: NodeJS.Timeout | undefined;
  const start = (): void => {
    const fd = addon().connect(...nameAndPort(remote), options.localAddress ?? '');
    if (fd === EAGAIN && remote.path !== undefined) {
      timer = setTimeout(start, BACKLOG_RETRY);
    } else if (fd < 0) {
      timer = setTimeout(() => owner.onRefused(systemError(fd, 'connect', remote)));
    } else {
      if (remote.path === undefined) applyTcpOptions(fd, options);
      handshake = new Handshake(fd, remote, owner);
    }
  };
  start();
  return () => {
    clearTimeout(timer);
    handshake?.cancel();
  };
}
