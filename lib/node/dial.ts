import dns from 'node:dns';
import type { EventEmitter } from 'node:events';
import { getDefaultAutoSelectFamily, isIP, type BlockList, type LookupFunction } from 'node:net';

import { duplexerRules, type DuplexerOptions } from '../core/settings';
import { codedError, type Address } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { connect, type ConnectOptions } from '../socket/connect';
import { kAttempts, type AttemptListener } from '../socket/race';
import { queueCallback } from '../time/callbacks';
import { checkOptions, mustBe, pick, show } from '../validate';
import { likeNodeTls } from './session-facts';

/** The options of `socket.connect()` in node:net, and those of our connections. As in Node, others are ignored. */
export interface StreamConnectOptions
  extends DuplexerOptions, Pick<ConnectOptions, 'connectTimeout' | 'proxyProtocol' | 'tls'> {
  port?: number | string | undefined;
  /** Default `'localhost'`. */
  host?: string | undefined;
  path?: string | undefined;
  localAddress?: string | undefined;
  localPort?: number | undefined;
  family?: number | undefined;
  hints?: number | undefined;
  lookup?: LookupFunction | undefined;
  autoSelectFamily?: boolean | undefined;
  blockList?: BlockList | undefined;
  /** Default true. */
  noDelay?: boolean | undefined;
  keepAlive?: boolean | undefined;
  keepAliveInitialDelay?: number | undefined;
}

export type ConnectArguments = [(StreamConnectOptions | number | string)?, (string | (() => void))?, (() => void)?];

/** The stream that is connecting. */
interface Dialler extends EventEmitter {
  autoSelectFamilyAttemptedAddresses: string[];
}

function withCode<Kind extends Error>(error: Kind, code: string): Kind {
  return Object.assign(error, { code });
}

/** Throws what `net.connect` throws at once. Anything else that is wrong becomes an `'error'` event. */
function checkTarget(options: StreamConnectOptions): void {
  const { port, path, localAddress } = options;
  checkOptions(pick(options, duplexerRules), duplexerRules);
  if (path) return;
  if (port === undefined) throw withCode(new TypeError('Give the option "port" or "path"'), 'ERR_MISSING_ARGS');
  if (typeof port !== 'number' && typeof port !== 'string') throw mustBe('The port', 'a number or a string', port);
  if (String(port).trim() === '' || Number(port) !== (Number(port) & 0xffff)) {
    throw withCode(new RangeError(`The port must be from 0 to 65535, not ${show(port)}`), 'ERR_SOCKET_BAD_PORT');
  }
  if (localAddress && isIP(localAddress) === 0) {
    throw withCode(new TypeError(`Invalid IP address: ${localAddress}`), 'ERR_INVALID_IP_ADDRESS');
  }
}

/** Takes the signatures of `net.connect`, and checks the target. */
export function parseConnectArguments(args: ConnectArguments): [StreamConnectOptions, (() => void) | undefined] {
  const [first, second] = args;
  const last = args.at(-1);
  let options: StreamConnectOptions = { port: first as number, host: typeof second === 'string' ? second : undefined };
  if (typeof first === 'object') options = { ...first };
  else if (typeof first === 'string' && !(Number(first) >= 0)) options = { path: first };
  checkTarget(options);
  return [options, typeof last === 'function' ? last : undefined];
}

function isBlocked(address: string, { blockList }: StreamConnectOptions): boolean {
  return blockList?.check(address, isIP(address) === 6 ? 'ipv6' : 'ipv4') === true;
}

function blockedError(address: string): Error {
  return codedError('ERR_IP_BLOCKED', `IP(${address}) is blocked by net.BlockList`);
}

/** Asks as node:net does, and emits `'lookup'`. A listener that destroys the stream keeps it from connecting. */
function lookupFor(stream: Dialler, options: StreamConnectOptions, signal: AbortSignal): LookupFunction {
  const { lookup = dns.lookup, family, localAddress, autoSelectFamily = getDefaultAutoSelectFamily() } = options;
  const hints = options.hints || (family || process.platform === 'win32' ? 0 : dns.ADDRCONFIG);
  const all = autoSelectFamily && !family && !localAddress;
  return (host, _options, callback) => {
    lookup(host, { family, hints, ...(all && { all }) }, (error, answer, answerFamily) => {
      const found = Array.isArray(answer) ? answer : [{ address: answer, family: answerFamily as number }];
      for (const each of found) if (!signal.aborted) stream.emit('lookup', error, each.address, each.family, host);
      if (signal.aborted) return;
      const allowed = error ? [] : found.filter(({ address }) => !isBlocked(address, options));
      if (allowed.length > 1) stream.autoSelectFamilyAttemptedAddresses = [];
      callback(error ?? (allowed.length === 0 && found[0] ? blockedError(found[0].address) : null), allowed);
    });
  };
}

function attemptListener(stream: Dialler, signal: AbortSignal): AttemptListener {
  return ({ host, port, path }: Address, error) => {
    const details = [host ?? path, port, host === undefined ? undefined : isIP(host)];
    const attempted = stream.autoSelectFamilyAttemptedAddresses as string[] | undefined;
    if (error === undefined) attempted?.push(`${host ?? ''}:${port ?? ''}`);
    queueCallback(() => {
      if (signal.aborted) return;
      if (error === undefined) stream.emit('connectionAttempt', ...details);
      else stream.emit('connectionAttemptFailed', ...details, error);
    });
  };
}

/** Connects for `stream`, and emits on it the events that come before `'connect'`. */
export async function dial(stream: Dialler, options: StreamConnectOptions, signal: AbortSignal): Promise<BufDuplexer> {
  const { path, port, localAddress, localPort, connectTimeout, noDelay, proxyProtocol, tls } = options;
  const host = options.host || 'localhost';
  if (!path && isIP(host) !== 0 && isBlocked(host, options)) throw blockedError(host);
  const source = { localAddress: localAddress || undefined, localPort: localPort || undefined };
  return connect({
    ...pick(options, duplexerRules),
    ...(path ? { path } : { host, port: Number(port), ...source, lookup: lookupFor(stream, options, signal) }),
    connectTimeout,
    noDelay,
    proxyProtocol,
    tls: tls && likeNodeTls(tls === true ? {} : tls),
    signal,
    [kAttempts]: attemptListener(stream, signal),
  });
}
