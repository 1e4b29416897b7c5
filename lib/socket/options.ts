import { KEEP_ALIVE_SECONDS, NO_DELAY, PATH_PORT } from '../addon/addon';
import { addon } from '../addon/descriptor';
import { duplexerRules, type DuplexerOptions } from '../core/settings';
import { rangeError, typeError, type Address } from '../errors';
import { integer, ofType, type Rule, type Rules } from '../validate';

/** Options of every connection over a socket. The two here apply to TCP only. */
export interface ConnectionOptions extends DuplexerOptions {
  /** Whether small segments leave without waiting for earlier ones to be acknowledged. Default true. */
  noDelay?: boolean | undefined;
  /** The silence, in milliseconds, after which the kernel probes the peer; 0 for never. Default 60 s. */
  keepAlive?: number | undefined;
}

/** Either `port`, with or without `host`, or `path`. */
export interface EndpointOptions {
  /** A name or an IP address. Default 127.0.0.1. */
  host?: string | undefined;
  port?: number | undefined;
  /** The path of a Unix socket. On Linux, one that starts with NUL is an abstract name. */
  path?: string | undefined;
}

const nonEmptyString: Rule = (value, name) => {
  ofType('string')(value, name);
  if (value === '') throw rangeError(`${name} must not be empty`);
};

/** Linux takes no more. */
export const checkKeepAlive: Rule = integer(0, 32_767_000);

export const connectionRules: Rules<ConnectionOptions> = {
  ...duplexerRules,
  noDelay: ofType('boolean'),
  keepAlive: checkKeepAlive,
};

export const endpointRules: Rules<EndpointOptions> = {
  host: nonEmptyString,
  port: integer(0, 65_535),
  path: nonEmptyString,
};

/** `options` have been checked one by one. */
export function endpointOf({ host, port, path }: EndpointOptions = {}): Address {
  if (path === undefined && port !== undefined) return { host: host ?? '127.0.0.1', port };
  if (path !== undefined && port === undefined && host === undefined) return { path };
  throw typeError('Give either the option "port", with or without "host", or the option "path"');
}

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

export function toSeconds(milliseconds: number): number {
  return Math.ceil(milliseconds / 1000);
}

/** These fail only on a socket that has failed, which its next call reports. */
export function applyTcpOptions(fd: number, { noDelay = true, keepAlive = 60_000 }: ConnectionOptions): void {
  addon().setOption(fd, NO_DELAY, Number(noDelay));
  addon().setOption(fd, KEEP_ALIVE_SECONDS, toSeconds(keepAlive));
}
