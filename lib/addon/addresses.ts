import type { Address } from '../errors';

/** The port that makes a name a path, as in native/address.h. */
const PATH_PORT = -1;

/** An address as the addon takes it. */
export function nameAndPort(address: Address): [string, number] {
  return address.path === undefined ? [address.host, address.port] : [address.path, PATH_PORT];
}

/** An address as the addon gives it. */
export function parseAddress(text: string): Address {
  const space = text.indexOf(' ');
  const port = Number(text.slice(0, space));
  const name = text.slice(space + 1);
  return port === PATH_PORT ? { path: name } : { host: name, port };
}

export function kindOf(address: Address): 'tcp' | 'unix' {
  return address.path === undefined ? 'tcp' : 'unix';
}
