import { BlockList, isIP } from 'node:net';

import type { Address } from '../errors';
import { mustBe } from '../validate';

const UNIX = 'unix';

/** Loopback, the private ranges of RFC 1918 and RFC 4193, and Unix peers. */
const LOCAL_PEERS = ['127.0.0.0/8', '::1', '10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7', UNIX];

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return address.includes(':') ? 'ipv6' : 'ipv4';
}

/** The peers whose word on a client's address counts. An IPv4 range also covers its IPv4-mapped addresses. */
export class TrustedPeers {
  private readonly ranges = new BlockList();
  private readonly unix: boolean;

  /** Throws a `TypeError` that names a bad entry. */
  constructor(entries: unknown = LOCAL_PEERS) {
    if (!Array.isArray(entries) || entries.length === 0) {
      throw mustBe('Option "trusted"', 'an array of at least one address or CIDR range', entries);
    }
    this.unix = entries.includes(UNIX);
    for (const entry of entries) if (entry !== UNIX) this.add(entry);
  }

  has({ host }: Address): boolean {
    return host === undefined ? this.unix : this.ranges.check(host, familyOf(host));
  }

  private add(entry: unknown): void {
    const [, address = '', prefix] = (typeof entry === 'string' && /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(entry)) || [];
    const bits = familyOf(address) === 'ipv4' ? 32 : 128;
    if (isIP(address) === 0 || Number(prefix) > bits) {
      throw mustBe('Each entry of option "trusted"', `an IP address, a CIDR range or '${UNIX}'`, entry);
    }
    this.ranges.addSubnet(address, Number(prefix ?? bits), familyOf(address));
  }
}
