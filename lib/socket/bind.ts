import { selectBackend } from '../backends/select';
import { abortable, waitRules, type WaitOptions } from '../cancel';
import type { Acceptor } from '../drivers/socket-driver';
import { typeError } from '../errors';
import { checkReceiveOptions } from '../proxy/receive-header';
import { checkTlsOptions } from '../tls/policy';
import { integer, ofType, type Rules } from '../validate';
import type { AdmissionOptions } from './admission';
import { addressesOf } from './lookup';
import { connectionRules, endpointOf, endpointRules, type ConnectionOptions, type EndpointOptions } from './options';

/** Port 0 picks a free one. The connection options apply to every accepted connection. */
export interface ListenOptions extends EndpointOptions, AdmissionOptions, ConnectionOptions, WaitOptions {
  /** In place of an address: a socket that listens already, as systemd passes one. The number stays yours to close. */
  fd?: number | undefined;
  /** How many connections the kernel holds before they are accepted, within its own limit. Default 4096. */
  backlog?: number | undefined;
  /** Lets other listeners share the port; Linux spreads connections over them. Default false. */
  reusePort?: boolean | undefined;
  /** Keeps an IPv6 listener from taking IPv4 connections. Default false. */
  ipv6Only?: boolean | undefined;
}

export const listenRules: Rules<ListenOptions> = {
  ...endpointRules,
  ...connectionRules,
  ...waitRules,
  proxyProtocol: checkReceiveOptions,
  tls: checkTlsOptions,
  fd: integer(0, 2 ** 31 - 1),
  backlog: integer(0, 2 ** 31 - 1),
  reusePort: ofType('boolean'),
  ipv6Only: ofType('boolean'),
};

const BINDING_OPTIONS = ['host', 'port', 'path', 'reusePort', 'ipv6Only', 'backlog'] as const;

/** Opens the listening socket that `options` name. They have been checked, and no longer change. */
export async function bind(options: ListenOptions): Promise<Acceptor> {
  if (options.fd !== undefined) {
    const conflict = BINDING_OPTIONS.find((name) => options[name] !== undefined);
    if (conflict !== undefined) throw typeError(`Option "${conflict}" does not go with "fd"`);
    return selectBackend().inherit(options.fd, options);
  }
  const at = endpointOf(options);
  if (at.path !== undefined) return selectBackend().listen(at, options);
  const [host] = await abortable(addressesOf(at.host), options.signal);
  return selectBackend().listen({ host: host as string, port: at.port }, options);
}
