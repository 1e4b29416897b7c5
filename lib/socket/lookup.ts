import dns from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';

import { codedError } from '../errors';
import { show } from '../validate';

/** Keeps the resolver's order within each family, and alternates the families (RFC 8305, section 4). */
function interleave(hosts: string[]): string[] {
  const preferred = hosts.filter((host) => isIP(host) === isIP(hosts[0] as string));
  const others = hosts.filter((host) => !preferred.includes(host));
  return [...preferred.flatMap((host) => [host, ...others.splice(0, 1)]), ...others];
}

/** The IP addresses of `name`, in the order to try them. There is at least one. */
export async function addressesOf(name: string, lookup: LookupFunction = dns.lookup): Promise<string[]> {
  if (isIP(name) !== 0) return [name];
  const answer = await new Promise<string | dns.LookupAddress[]>((resolve, reject) => {
    lookup(name, { all: true }, (error, found) => (error ? reject(error) : resolve(found)));
  });
  const hosts = Array.isArray(answer) ? answer.map(({ address }) => address) : [answer];
  if (hosts.length === 0 || hosts.some((host) => isIP(host) === 0)) {
    throw codedError('ENOTFOUND', `The lookup of ${name} gave ${show(hosts)}, not IP addresses`);
  }
  return interleave([...new Set(hosts)]);
}
