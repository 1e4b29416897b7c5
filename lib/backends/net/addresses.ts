import type { Socket as NetSocket } from 'node:net';

import type { Address } from '../../errors';

/** A socket that was reset before anyone asked has no addresses left. */
export function localAddressOf({ localAddress = '', localPort = 0 }: NetSocket): Address {
  return { host: localAddress, port: localPort };
}

export function remoteAddressOf({ remoteAddress = '', remotePort = 0 }: NetSocket): Address {
  return { host: remoteAddress, port: remotePort };
}

/** Node reads a path of digits as a port. */
export function forNode(at: Address): Address {
  return at.path === undefined || Number.isNaN(Number(at.path)) ? at : { path: `./${at.path}` };
}
