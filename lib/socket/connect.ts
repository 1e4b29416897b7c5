import { isIP, type LookupFunction } from 'node:net';

import { selectBackend } from '../backends/select';
import { signalOf, waitRules, type WaitOptions } from '../cancel';
import { settingsFrom } from '../core/settings';
import { rangeError, typeError } from '../errors';
import { checkSendOptions, formatProxyHeader, type SendProxyHeaderOptions } from '../proxy/send-header';
import { checkTlsOptions, TlsPolicy, type TlsOptions } from '../tls/policy';
import { duration, integer, mustBe, ofType, type Rules } from '../validate';
import { captureOrigin, handOut } from './leaks';
import { connectionRules, endpointOf, endpointRules, type ConnectionOptions, type EndpointOptions } from './options';
import { kAttempts, race, type AttemptListener } from './race';
import { secureWith } from './secure';
import { Socket, type Connection } from './socket';
import type { TlsConnection } from './tls-socket';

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
