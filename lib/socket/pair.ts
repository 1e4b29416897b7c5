import { checked, addon } from '../addon/descriptor';
import { SocketPort } from '../addon/native-driver';
import { settingsFrom } from '../core/settings';
import { checkOptions } from '../validate';
import { captureOrigin, handOut } from './leaks';
import { connectionRules, type ConnectionOptions } from './options';
import { Socket, type Connection } from './socket';

/** Two connections, joined by a Unix socket pair. Throws a system error such as `EMFILE`. */
export function socketPair(options?: ConnectionOptions): [Connection, Connection] {
  checkOptions(options, connectionRules);
  const settings = settingsFrom(options);
  const [first, second] = checked(addon().pair(), 'socketpair');
  const [one, other] = [new SocketPort(first, true), new SocketPort(second, true)];
  one.twin = other;
  other.twin = one;
  const wrap = (port: SocketPort): Connection =>
    handOut(new Socket(port, { path: '' }, { path: '' }), settings, captureOrigin());
  return [wrap(one), wrap(other)];
}
