import { NativeAcceptor } from '../addon/acceptor';
import { kindOf, parseAddress } from '../addon/addresses';
import { startAttempt } from '../addon/attempt';
import { addon, checked, openDescriptors } from '../addon/descriptor';
import { NativeDriver } from '../addon/native-driver';
import { applyTcpOptions } from '../addon/options';
import { nativePool } from '../addon/pool';
import type { SocketDriver, TcpOptions } from '../drivers/socket-driver';
import type { Backend, Usage } from './backend';

function adopt(fd: number, options: TcpOptions): SocketDriver {
  const copy = checked<number>(addon().duplicate(fd), 'dup');
  try {
    const local = parseAddress(checked(addon().localAddress(copy), 'getsockname'));
    const remote = checked<string>(addon().remoteAddress(copy), 'getpeername');
    if (local.path === undefined) applyTcpOptions(copy, options);
    return new NativeDriver(copy, kindOf(local), local, remote, true);
  } catch (error) {
    addon().close(copy, false);
    throw error;
  }
}

function usage(): Usage {
  const descriptors = openDescriptors();
  const listeners = descriptors.filter((descriptor) => descriptor instanceof NativeAcceptor).length;
  const [pipes, lentBytes, spareBytes] = addon().usage();
  // The addon counts the blocks that are kept at hand here as lent.
  const atHand = nativePool.spareBytes;
  const sockets = descriptors.length - listeners;
  return { sockets, listeners, pipes, lentBytes: lentBytes - atHand, spareBytes: spareBytes + atHand };
}

/** Loads the addon. Throws `ERR_NO_NATIVE_SOCKETS` where it cannot run. */
export function openNativeBackend(): Backend {
  addon();
  return {
    name: 'native',
    connect: startAttempt,
    listen: (at, options) => NativeAcceptor.listen(at, options),
    inherit: (fd, options) => NativeAcceptor.inherit(fd, options),
    pair: () => NativeDriver.pair(),
    adopt,
    usage,
  };
}
