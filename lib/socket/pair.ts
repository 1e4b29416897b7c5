import { selectBackend } from '../backends/select';
import { settingsFrom } from '../core/settings';
import type { SocketDriver } from '../drivers/socket-driver';
import { checkOptions } from '../validate';
import { captureOrigin, handOut } from './leaks';
import { connectionRules, type ConnectionOptions } from './options';
import { Socket, type Connection } from './socket';

/** Two connections, joined by a Unix socket pair. Throws a system error such as `EMFILE`. */
export function socketPair(options?: ConnectionOptions): [Connection, Connection] {
  checkOptions(options, connectionRules);
  const settings = settingsFrom(options);
  const wrap = (driver: SocketDriver): Connection => handOut(new Socket(driver), settings, captureOrigin());
  const [one, other] = selectBackend().pair();
  return [wrap(one), wrap(other)];
}
