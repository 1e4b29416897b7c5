import { selectBackend } from '../backends/select';
import { settingsFrom } from '../core/settings';
import { checkInteger, checkOptions } from '../validate';
import { captureOrigin, handOut } from './leaks';
import { connectionRules, type ConnectionOptions } from './options';
import { Socket, type Connection } from './socket';

/**
 * A connection on a copy of `fd`, which stays open. Throws `EBADF`, `ENOTSOCK`, `EPROTOTYPE` (not a stream),
 * `ENOTCONN`, or `EBUSY` if the descriptor is the library's own.
 */
export function adoptDescriptor(fd: number, options?: ConnectionOptions): Connection {
  checkInteger(fd, 'The descriptor', 0, 2 ** 31 - 1);
  checkOptions(options, connectionRules);
  return handOut(new Socket(selectBackend().adopt(fd, options ?? {})), settingsFrom(options), captureOrigin());
}
