import { Socket as NetSocket } from 'node:net';

import { BACKLOG_RETRY, type AttemptObserver, type AttemptOptions } from '../../drivers/socket-driver';
import type { Address, CodedError } from '../../errors';
import { clearTimeout, setTimeout } from '../../time/timers';
import { endTurn } from '../../time/turn';
import type { Backend } from '../backend';
import { NetAcceptor, openAcceptors } from './acceptor';
import { forNode, localAddressOf } from './addresses';
import { NetDriver, openDrivers } from './driver';
import { checkPath, unsupported } from './limits';
import { PairedStream } from './pair';

const connecting = new Set<NetSocket>();

function connect(remote: Address, options: AttemptOptions, observer: AttemptObserver): () => void {
  checkPath(remote, 'connect');
  const socket = new NetSocket({ allowHalfOpen: true });
  const { localAddress, localPort = 0 } = options;
  let cancel = (): void => {
    if (connecting.delete(socket)) socket.destroy();
  };
  connecting.add(socket);
  socket.on('error', (error: CodedError) => {
    if (!connecting.delete(socket)) return;
    if (error.code !== 'EAGAIN' || remote.path === undefined) {
      observer.onRefused(error);
      return;
    }
    const timer = setTimeout(() => (cancel = connect(remote, options, observer)), BACKLOG_RETRY);
    cancel = () => clearTimeout(timer);
  });
  socket.connect({ ...forNode(remote), localPort, ...(localAddress !== undefined && { localAddress }) }, () => {
    if (!connecting.delete(socket)) return;
    const local = remote.path === undefined ? localAddressOf(socket) : { path: '' };
    observer.onConnected(new NetDriver(socket, local, remote, options));
  });
  return () => cancel();
}

function pair(): [NetDriver, NetDriver] {
  const open = (stream: PairedStream): NetDriver => new NetDriver(stream, { path: '' }, { path: '' });
  const [one, other] = PairedStream.pair();
  return [open(one), open(other)];
}

/** A write that has resolved is expected to leave, and a socket file would refuse the next `listen`. */
function onExit(): void {
  endTurn();
  for (const acceptor of openAcceptors) acceptor.close();
}

/** Sockets over node:net, for wherever the addon cannot run. docs/platforms.md lists what they cannot promise. */
export function openNetBackend(): Backend {
  process.once('exit', onExit);
  return {
    name: 'node',
    connect,
    listen: (at, options) => NetAcceptor.open(at, options),
    inherit: (fd, options) => NetAcceptor.inherit(fd, options),
    pair,
    adopt: () => {
      throw unsupported('copy a descriptor. Use fromNodeStream() instead', 'dup');
    },
    usage: () => ({
      sockets: openDrivers.size + connecting.size,
      listeners: openAcceptors.size,
      pipes: 0,
      lentBytes: 0,
      spareBytes: 0,
    }),
  };
}
