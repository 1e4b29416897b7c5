import { isIP, isIPv4 } from 'node:net';

import { rangeError, typeError, type Address } from '../errors';
import { checkInteger, checkOptions, integer, mustBe, type Rule, type Rules } from '../validate';
import { Command, Family, PATH_SIZE, Protocol, V2_SIGNATURE } from './header';
import { ipFromBytes, ipToBytes } from './names';

/** The PROXY protocol header that `connect` sends. With neither address, it says that there is no client. */
export interface SendProxyHeaderOptions {
  /** The client's address, as in `client.inner.remoteAddress`. */
  source?: Address | undefined;
  /** The address that the client connected to, as in `client.inner.localAddress`. */
  destination?: Address | undefined;
  /** Default 2. Version 1 cannot carry the path of a Unix socket. */
  version?: 1 | 2 | undefined;
}

const checkAddress: Rule = (value, name) => {
  const { host, port, path } = (value ?? {}) as Record<string, unknown>;
  if (typeof path === 'string') {
    if (Buffer.byteLength(path) > PATH_SIZE) throw rangeError(`${name} has a path of over ${PATH_SIZE} bytes`);
  } else {
    if (typeof host !== 'string' || isIP(host) === 0) throw mustBe(name, 'an IP address and a port, or a path', value);
    checkInteger(port, `${name} has a port that`, 0, 65_535);
  }
};

const sendRules: Rules<SendProxyHeaderOptions> = {
  source: checkAddress,
  destination: checkAddress,
  version: integer(1, 2),
};

export const checkSendOptions: Rule = (value, name) => {
  if (typeof value !== 'object') throw mustBe(name, 'an object with "source" and "destination"', value);
  const options = value as SendProxyHeaderOptions;
  checkOptions(options, sendRules);
  const [source, destination] = [options.source, options.destination].map((at) => at && typeof at.path);
  if (source !== destination) throw typeError(`${name} needs "source" and "destination" to be of the same kind`);
};

/** A header has one family for both of its addresses. */
function inOneFamily(...hosts: string[]): string[] {
  if (hosts.every((host) => isIPv4(host))) return hosts;
  return hosts.map((host) => (isIPv4(host) ? `::ffff:${host}` : host.replace(/%.*/, '')));
}

function version1({ source, destination }: SendProxyHeaderOptions): Buffer {
  if (source?.host === undefined || destination?.host === undefined) return Buffer.from('PROXY UNKNOWN\r\n');
  const hosts = inOneFamily(source.host, destination.host);
  const family = isIPv4(hosts[0] as string) ? 'TCP4' : 'TCP6';
  // The longest spellings of IPv6 addresses would not fit in the line.
  const text = hosts.map((host) => ipFromBytes(ipToBytes(host))).join(' ');
  return Buffer.from(`PROXY ${family} ${text} ${source.port} ${destination.port}\r\n`);
}

function uint16(value: number): Uint8Array {
  return Uint8Array.of(value >> 8, value & 0xff);
}

function frame(command: number, familyAndProtocol: number, fields: Uint8Array[]): Buffer {
  const body = Buffer.concat(fields);
  return Buffer.concat([V2_SIGNATURE, Uint8Array.of(command, familyAndProtocol), uint16(body.length), body]);
}

function version2({ source, destination }: SendProxyHeaderOptions): Buffer {
  // A Unix client seldom has a name to tell, and HAProxy 2.6 and nginx 1.22 refuse a header with paths.
  if (source === undefined || destination === undefined || source.path === '') {
    return frame(Command.LOCAL, Family.UNSPEC, []);
  }
  if (source.path !== undefined || destination.path !== undefined) {
    const paths = [source, destination].map(({ path = '' }) => Buffer.concat([Buffer.from(path)], PATH_SIZE));
    return frame(Command.PROXY, Family.UNIX | Protocol.STREAM, paths);
  }
  const hosts = inOneFamily(source.host, destination.host).map(ipToBytes);
  const family = hosts[0]?.length === 4 ? Family.INET : Family.INET6;
  return frame(Command.PROXY, family | Protocol.STREAM, [...hosts, uint16(source.port), uint16(destination.port)]);
}

/** `options` have been checked. */
export function formatProxyHeader(options: SendProxyHeaderOptions): Buffer {
  return options.version === 1 ? version1(options) : version2(options);
}
