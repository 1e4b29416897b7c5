import { isIPv6, type AddressInfo } from 'node:net';

import type { Address } from '../errors';

export function familyOf(host: string | undefined): string | undefined {
  if (host === undefined) return undefined;
  return isIPv6(host) ? 'IPv6' : 'IPv4';
}

/** A TCP address in Node's shape. Any other is `{}`, as in Node. */
export function toAddressInfo(address: Address | undefined): AddressInfo | Record<string, never> {
  if (address?.host === undefined) return {};
  return { address: address.host, family: familyOf(address.host) as string, port: address.port };
}

/** Answers as a libuv handle's `getsockname` and `getpeername` do. */
export function fillAddressInfo(out: object, address: Address | undefined): number {
  Object.assign(out, toAddressInfo(address));
  return 0;
}
