import { settingsFrom } from '../buffer/settings';
import { checkOptions } from '../validate';
import { checked, verbs } from './descriptor';
import { captureOrigin, handOut } from './leaks';
import { connectionRules, type ConnectionOptions } from './options';
import { SocketPort } from './port';
import { Socket, type Connection } from './socket';

/** Two connections, joined by a Unix socket pair. Throws a system error such as `EMFILE`. */
export function socketPair(options?: ConnectionOptions): [Connection, Connection] {
  checkOptions(options, connectionRules);
  const settings = settingsFrom(options);
  const [first, second] = checked(verbs().pair(), 'socketpair');
  const [one, other] = [new SocketPort(first, true), new SocketPort(second, true)];
  one.twin = other;
  other.twin = one;
  const wrap = (port: SocketPort): Connection =>
    handOut(new Socket(port, { path: '' }, { path: '' }), settings, captureOrigin());
  return [wrap(one), wrap(other)];
}
