import { DEFAULT_KEEP_ALIVE, type SocketOption, type TcpOptions } from '../drivers/socket-driver';
import { addon } from './descriptor';

/** As in native/sys.h. */
const NUMBERS: Record<SocketOption, number> = {
  noDelay: 0,
  keepAlive: 1,
  userTimeout: 2,
  receiveBufferSize: 3,
  sendBufferSize: 4,
};

/** Returns 0 or a negative errno. */
export function setOption(fd: number, option: SocketOption, value: number): number {
  return addon().setOption(fd, NUMBERS[option], option === 'keepAlive' ? Math.ceil(value / 1000) : value);
}

/** These fail only on a socket that has failed, which its next call reports. */
export function applyTcpOptions(fd: number, { noDelay = true, keepAlive = DEFAULT_KEEP_ALIVE }: TcpOptions): void {
  setOption(fd, 'noDelay', Number(noDelay));
  setOption(fd, 'keepAlive', keepAlive);
}
