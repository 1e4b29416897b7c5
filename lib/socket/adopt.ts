import { checked, addon } from '../addon/descriptor';
import { SocketPort } from '../addon/native-driver';
import { settingsFrom } from '../core/settings';
import { checkInteger, checkOptions } from '../validate';
import { captureOrigin, handOut } from './leaks';
import { applyTcpOptions, connectionRules, parseAddress, type ConnectionOptions } from './options';
import { Socket, type Connection } from './socket';

/**
 * A connection on a copy of `fd`, which stays open. Throws `EBADF`, `ENOTSOCK`, `EPROTOTYPE` (not a stream),
 * `ENOTCONN`, or `EBUSY` if the descriptor is the library's own.
 */
export function adoptDescriptor(fd: number, options?: ConnectionOptions): Connection {
  checkInteger(fd, 'The descriptor', 0, 2 ** 31 - 1);
  checkOptions(options, connectionRules);
  const copy = checked<number>(addon().duplicate(fd), 'dup');
  try {
    const local = parseAddress(checked(addon().localAddress(copy), 'getsockname'));
    const remote = checked<string>(addon().remoteAddress(copy), 'getpeername');
    if (local.path === undefined) applyTcpOptions(copy, options ?? {});
    const socket = new Socket(new SocketPort(copy, local.path !== undefined), local, remote);
    return handOut(socket, settingsFrom(options), captureOrigin());
  } catch (error) {
    addon().close(copy, false);
    throw error;
  }
}
