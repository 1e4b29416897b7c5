import { duplexerRules, type DuplexerOptions } from '../core/settings';
import { MAX_KEEP_ALIVE } from '../drivers/socket-driver';
import { rangeError, typeError, type Address } from '../errors';
import { checkInteger, integer, mustBe, ofType, type Rule, type Rules } from '../validate';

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
  /** A number, or a string of digits as from `process.env` or a `URL`. */
  port?: number | string | undefined;
  /** The path of a Unix socket. On Linux, one that starts with NUL is an abstract name. */
  path?: string | undefined;
}

const nonEmptyString: Rule = (value, name) => {
  ofType('string')(value, name);
  if (value === '') throw rangeError(`${name} must not be empty`);
};

const checkPort: Rule = (value, name) => {
  if (typeof value === 'string' && !/^\d+$/.test(value)) throw mustBe(name, 'a number or a string of digits', value);
  checkInteger(typeof value === 'string' ? Number(value) : value, name, 0, 65_535);
};

export const checkKeepAlive: Rule = integer(0, MAX_KEEP_ALIVE);

export const connectionRules: Rules<ConnectionOptions> = {
  ...duplexerRules,
  noDelay: ofType('boolean'),
  keepAlive: checkKeepAlive,
};

export const endpointRules: Rules<EndpointOptions> = {
  host: nonEmptyString,
  port: checkPort,
  path: nonEmptyString,
};

/** `options` have been checked one by one. */
export function endpointOf({ host, port, path }: EndpointOptions = {}): Address {
  if (path === undefined && port !== undefined) return { host: host ?? '127.0.0.1', port: Number(port) };
  if (path !== undefined && port === undefined && host === undefined) return { path };
  throw typeError('Give either the option "port", with or without "host", or the option "path"');
}
