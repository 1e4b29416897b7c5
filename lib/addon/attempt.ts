import { constants } from 'node:os';

import { BACKLOG_RETRY, type AttemptObserver, type AttemptOptions } from '../drivers/socket-driver';
import { systemError, type Address } from '../errors';
import { clearTimeout, setTimeout } from '../time/timers';
import { EAGAIN, HANG_UP, WRITABLE } from './addon';
import { kindOf, nameAndPort } from './addresses';
import { addon, Descriptor } from './descriptor';
import { NativeDriver } from './native-driver';
import { applyTcpOptions } from './options';

/** XNU refuses when the backlog is full just as when nobody listens, so there a refusal counts only if it lasts. */
const XNU_REFUSALS = 25;

class Handshake extends Descriptor {
  constructor(
    fd: number,
    private readonly remote: Address,
    private readonly observer: AttemptObserver,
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
      this.observer.onRefused(systemError(error, 'connect', remote));
      return;
    }
    this.watch(WRITABLE, false);
    const local = addon().localAddress(fd);
    const driver = new NativeDriver(
      fd,
      kindOf(remote),
      typeof local === 'string' ? local : { host: '', port: 0 },
      remote,
    );
    if (error < 0) driver.failWith(error, 'read');
    else if ((events & HANG_UP) !== 0) driver.onEvents(HANG_UP);
    this.observer.onConnected(driver);
  }

  cancel(): void {
    this.release(false);
  }
}

/** Connects to one address, and tells `observer` later. Returns the function that gives up. */
export function startAttempt(remote: Address, options: AttemptOptions, observer: AttemptObserver): () => void {
  const anyHost = remote.host?.includes(':') === true ? '::' : '0.0.0.0';
  const { localPort = 0, localAddress = localPort === 0 ? '' : anyHost } = options;
  let handshake: Handshake | undefined;
  let timer: NodeJS.Timeout | undefined;
  let refusalsLeft = addon().xnu ? XNU_REFUSALS : 0;
  const start = (): void => {
    const fd = addon().connect(...nameAndPort(remote), localAddress, localPort);
    const mayBeFull = fd === EAGAIN || (fd === -constants.errno.ECONNREFUSED && refusalsLeft-- > 0);
    if (mayBeFull && remote.path !== undefined) {
      timer = setTimeout(start, BACKLOG_RETRY);
    } else if (fd < 0) {
      timer = setTimeout(() => observer.onRefused(systemError(fd, 'connect', remote)));
    } else {
      if (remote.path === undefined) applyTcpOptions(fd, options);
      handshake = new Handshake(fd, remote, observer);
    }
  };
  start();
  return () => {
    clearTimeout(timer);
    handshake?.cancel();
  };
}
