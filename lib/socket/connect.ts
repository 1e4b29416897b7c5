import { isIP, type LookupFunction } from 'node:net';

import type { Backend } from '../backends/backend';
import { selectBackend } from '../backends/select';
import { onAbort, signalOf, waitRules, type WaitOptions } from '../cancel';
import { settingsFrom } from '../core/settings';
import type { SocketDriver } from '../drivers/socket-driver';
import { rangeError, systemError, typeError, type Address, type CodedError } from '../errors';
import { checkSendOptions, formatProxyHeader, type SendProxyHeaderOptions } from '../proxy/send-header';
import { clearTimeout, setTimeout, Timeout } from '../time/timers';
import { checkTlsOptions, TlsPolicy, type TlsOptions } from '../tls/policy';
import { duration, integer, mustBe, ofType, type Rules } from '../validate';
import { captureOrigin, handOut } from './leaks';
import { addressesOf } from './lookup';
import { connectionRules, endpointOf, endpointRules, type ConnectionOptions, type EndpointOptions } from './options';
import { secureWith } from './secure';
import { Socket, type Connection } from './socket';
import type { TlsConnection } from './tls-socket';

/** @internal Hears of each address as it is tried, and again if that fails. */
export type AttemptListener = (remote: Address, error?: Error) => void;

/** @internal */
export const kAttempts: unique symbol = Symbol('attempts');

export interface ConnectOptions extends EndpointOptions, ConnectionOptions, WaitOptions {
  /** The IP address to connect from. Default: the kernel's choice. */
  localAddress?: string | undefined;
  /** The port to connect from. Default: the kernel's choice. */
  localPort?: number | undefined;
  /** The time allowed for the lookup and all attempts together; 0 for no limit. Default 30 s. */
  connectTimeout?: number | undefined;
  /** Resolves `host`. Default `dns.lookup`. */
  lookup?: LookupFunction | undefined;
  /** Sends a PROXY protocol header first, also before TLS. */
  proxyProtocol?: SendProxyHeaderOptions | undefined;
  /** Runs a TLS handshake, which has its own time limit. With `true`, all of its options are the defaults. */
  tls?: boolean | TlsOptions | undefined;
  /** @internal */
  [kAttempts]?: AttemptListener;
}

const connectRules: Rules<Omit<ConnectOptions, typeof kAttempts>> = {
  ...endpointRules,
  ...connectionRules,
  ...waitRules,
  localAddress: (value, name) => {
    if (typeof value !== 'string' || isIP(value) === 0) throw mustBe(name, 'an IP address', value);
  },
  localPort: integer(0, 65_535),
  connectTimeout: duration,
  lookup: ofType('function'),
  proxyProtocol: checkSendOptions,
  tls: (value, name) => {
    if (typeof value !== 'boolean') checkTlsOptions(value, name);
  },
};

/** The head start of each address over the next (RFC 8305, section 5). */
const ATTEMPT_DELAY = 250;
/** These say only that this machine lacks a family, so another address's error tells more. */
const UNINFORMATIVE = new Set<unknown>(['EADDRNOTAVAIL', 'EAFNOSUPPORT', 'ENETUNREACH']);

async function candidatesFor(target: Address, { lookup, localAddress }: ConnectOptions): Promise<Address[]> {
  if (target.path !== undefined) return [target];
  const hosts = await addressesOf(target.host, lookup);
  const reachable = hosts.filter((host) => localAddress === undefined || isIP(host) === isIP(localAddress));
  if (reachable.length === 0) throw systemError('EAFNOSUPPORT', 'connect', target);
  return reachable.map((host) => ({ host, port: target.port }));
}

function timedOut(at: Address): CodedError {
  return systemError('ETIMEDOUT', 'connect', at);
}

/** `main`, with the error of each address if several were tried. */
function listing(main: CodedError, errors: CodedError[]): CodedError {
  if (errors.length < 2) return main;
  const messages = new Set([main, ...errors].map(({ message }) => message));
  const error = new AggregateError(errors, [...messages].join('; '));
  return Object.assign(error, main);
}

/** The first of the target's addresses to answer. Every other attempt is closed. */
function race(backend: Backend, target: Address, options: ConnectOptions): Promise<SocketDriver> {
  const { signal, connectTimeout = 30_000 } = options;
  const cleanups: (() => void)[] = [];
  /** The addresses tried so far, and how each failed. */
  const tried = new Map<Address, CodedError | undefined>();
  const errors = (): CodedError[] => Array.from(tried, ([remote, error]) => error ?? timedOut(remote));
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
    const expire = (): void => fail(listing(timedOut(target), errors()));
    const limit = connectTimeout > 0 ? new Timeout(connectTimeout, expire) : undefined;
    let headStart: NodeJS.Timeout | undefined;
    cleanups.push(
      onAbort(signal, fail),
      () => limit?.cancel(),
      () => clearTimeout(headStart),
    );

    const tryEach = (candidates: Address[]): void => {
      const startNext = (): void => {
        clearTimeout(headStart);
        const remote = candidates[tried.size];
        if (over || remote === undefined) return;
        tried.set(remote, undefined);
        options[kAttempts]?.(remote);
        if (tried.size < candidates.length) headStart = setTimeout(startNext, ATTEMPT_DELAY);
        cleanups.push(
          backend.connect(remote, options, { onConnected, onRefused: (error) => onRefused(remote, error) }),
        );
      };
      const onConnected = (driver: SocketDriver): void => {
        finish();
        resolve(driver);
      };
      const onRefused = (remote: Address, error: CodedError): void => {
        tried.set(remote, error);
        options[kAttempts]?.(remote, error);
        if (candidates.some((each) => tried.get(each) === undefined)) startNext();
        else fail(listing(errors().find(({ code }) => !UNINFORMATIVE.has(code)) ?? error, errors()));
      };
      startNext();
    };
    candidatesFor(target, options).then(tryEach).catch(fail);
  });
}

/**
 * Connects over TCP or to a Unix socket. A name's addresses are raced, and the losers closed. Rejects with a system
 * error such as `ECONNREFUSED` or `ENOTFOUND`, with `ETIMEDOUT` after `connectTimeout`, or with
 * `ERR_NO_NATIVE_SOCKETS`. If several addresses were tried, `errors` has the error of each. Cancelling closes every attempt.
 * With `tls` it also fails like `secure`.
 */
export function connect(options: ConnectOptions & { tls: true | TlsOptions }): Promise<TlsConnection>;
export function connect(options: ConnectOptions): Promise<Connection>;
export async function connect(options: ConnectOptions): Promise<Connection> {
  signalOf(options, connectRules);
  const target = endpointOf(options);
  if (target.port === 0) throw rangeError('Option "port" must not be 0 when connecting');
  if (target.path !== undefined && (options.localAddress ?? options.localPort) !== undefined) {
    throw typeError('Options "localAddress" and "localPort" do not go with "path"');
  }
  const backend = selectBackend();
  const own = { ...options };
  const origin = captureOrigin();
  const policy = own.tls ? new TlsPolicy(own.tls === true ? {} : own.tls, false, target.host) : undefined;
  const header = own.proxyProtocol && formatProxyHeader(own.proxyProtocol);
  const conn = handOut(new Socket(await race(backend, target, own), target.host), settingsFrom(own), origin);
  // A write fails only when the connection has, and that releases the socket.
  if (header !== undefined) await conn.writeSome([header]);
  return policy === undefined ? conn : secureWith(conn, policy, own.signal);
}
