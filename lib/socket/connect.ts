import { constants } from 'node:os';
import { isIP, type LookupFunction } from 'node:net';

import { startAttempt } from '../addon/attempt';
import { addon } from '../addon/descriptor';
import { onAbort, signalOf, waitRules, type WaitOptions } from '../cancel';
import { settingsFrom } from '../core/settings';
import { codeOf, rangeError, systemError, typeError, type Address } from '../errors';
import { clearTimeout, setTimeout, Timeout } from '../time/timers';
import { duration, mustBe, ofType, type Rules } from '../validate';
import { captureOrigin, handOut } from './leaks';
import { addressesOf } from './lookup';
import { connectionRules, endpointOf, endpointRules, type ConnectionOptions, type EndpointOptions } from './options';
import type { Connection, Socket } from './socket';

export interface ConnectOptions extends EndpointOptions, ConnectionOptions, WaitOptions {
  /** The IP address to connect from. Default: the kernel's choice. */
  localAddress?: string | undefined;
  /** The time allowed for the lookup and all attempts together; 0 for no limit. Default 30 s. */
  connectTimeout?: number | undefined;
  /** Resolves `host`. Default `dns.lookup`. */
  lookup?: LookupFunction | undefined;
}

const connectRules: Rules<ConnectOptions> = {
  ...endpointRules,
  ...connectionRules,
  ...waitRules,
  localAddress: (value, name) => {
    if (typeof value !== 'string' || isIP(value) === 0) throw mustBe(name, 'an IP address', value);
  },
  connectTimeout: duration,
  lookup: ofType('function'),
};

/** The head start of each address over the next (RFC 8305, section 5). */
const ATTEMPT_DELAY = 250;
/** These say only that this machine lacks a family, so another address's error tells more. */
const UNINFORMATIVE = new Set<unknown>(['EADDRNOTAVAIL', 'EAFNOSUPPORT', 'ENETUNREACH']);

async function candidatesFor(target: Address, { lookup, localAddress }: ConnectOptions): Promise<Address[]> {
  if (target.path !== undefined) return [target];
  const hosts = await addressesOf(target.host, lookup);
  const reachable = hosts.filter((host) => localAddress === undefined || isIP(host) === isIP(localAddress));
  if (reachable.length === 0) throw systemError(-constants.errno.EAFNOSUPPORT, 'connect', target);
  return reachable.map((host) => ({ host, port: target.port }));
}

/** The first of the target's addresses to answer. Every other attempt is closed. */
function race(target: Address, options: ConnectOptions): Promise<Socket> {
  const { signal, connectTimeout = 30_000 } = options;
  const cleanups: (() => void)[] = [];
  let over = false;
  return new Promise((resolve, reject) => {
    const finish = (): void => {
      over = true;
      for (const cleanup of cleanups) cleanup();
    };
    const fail = (error: unknown): void => {
      finish();
      reject(error);
    };
    const expire = (): void => fail(systemError(-constants.errno.ETIMEDOUT, 'connect', target));
    const limit = connectTimeout > 0 ? new Timeout(connectTimeout, expire) : undefined;
    let headStart: NodeJS.Timeout | undefined;
    cleanups.push(
      onAbort(signal, fail),
      () => limit?.cancel(),
      () => clearTimeout(headStart),
    );

    const tryEach = (candidates: Address[]): void => {
      const errors: Error[] = [];
      const untried = [...candidates];
      const startNext = (): void => {
        clearTimeout(headStart);
        const remote = untried.shift();
        if (over || remote === undefined) return;
        if (untried.length > 0) headStart = setTimeout(startNext, ATTEMPT_DELAY);
        cleanups.push(startAttempt(remote, options, { onConnected, onRefused }));
      };
      const onConnected = (socket: Socket): void => {
        finish();
        resolve(socket);
      };
      const onRefused = (error: Error): void => {
        if (errors.push(error) < candidates.length) startNext();
        else fail(errors.find((each) => !UNINFORMATIVE.has(codeOf(each))) ?? error);
      };
      startNext();
    };
    candidatesFor(target, options).then(tryEach).catch(fail);
  });
}

/**
 * Connects over TCP or to a Unix socket. A name's addresses are raced, and the losers closed. Rejects with a system
 * error such as `ECONNREFUSED` or `ENOTFOUND`, with `ETIMEDOUT` after `connectTimeout`, or with
 * `ERR_NO_NATIVE_SOCKETS`. Cancelling closes every attempt.
 */
export async function connect(options: ConnectOptions): Promise<Connection> {
  signalOf(options, connectRules);
  const target = endpointOf(options);
  if (target.port === 0) throw rangeError('Option "port" must not be 0 when connecting');
  if (target.path !== undefined && options.localAddress !== undefined) {
    throw typeError('Option "localAddress" does not go with "path"');
  }
  addon();
  const own = { ...options };
  const origin = captureOrigin();
  const socket = await race(target, own);
  socket.hostname = target.host;
  return handOut(socket, settingsFrom(own), origin);
}
