import { isIP } from 'node:net';

import type { Address } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { isNamed, type HttpHeaders } from './headers';
import type { HttpRequest } from './incoming';
import { authorityOf, trimmed } from './syntax';

/** What a proxy knows of a client at first hand. */
export interface ClientFacts {
  /** Its IP address. A Unix socket or a transport in memory has none. */
  readonly address: string | undefined;
  readonly protocol: 'http' | 'https';
}

/** The facts that transports give. One for TLS may leave the address to the duplexer under it. */
interface Described {
  readonly remoteAddress?: Address;
  readonly encrypted?: boolean;
  readonly under?: BufDuplexer;
}

/** CGI and its descendants read an underscore as a hyphen. */
const CLAIM = /^(?:x[-_]forwarded[-_]|x[-_]real[-_]ip$|forwarded$)/i;

/** These would carry further requests to the upstream, out of the proxy's sight. */
const CARRIES_HTTP = /^(?:h2c?|http|tls)(?:\/|$)/i;

const known = new WeakMap<BufDuplexer, ClientFacts>();

export function factsOf(conn: BufDuplexer): ClientFacts {
  let facts = known.get(conn);
  if (facts === undefined) known.set(conn, (facts = describe(conn)));
  return facts;
}

function describe(conn: BufDuplexer): ClientFacts {
  const inner = conn.inner as Described;
  if (inner.under !== undefined) return { address: describe(inner.under).address, protocol: 'https' };
  const host = inner.remoteAddress?.host ?? '';
  const address = isIP(host) === 0 ? undefined : host.replace(/^::ffff:(?=\d+\.)/i, '');
  return { address, protocol: inner.encrypted === true ? 'https' : 'http' };
}

/** Whether a field is one by which a proxy tells the next server about the client. */
export function isForwardingField(name: string): boolean {
  return name.length >= 'forwarded'.length && CLAIM.test(name);
}

/** Adds this hop to whatever a trusted proxy before it has said. `host` is the one that the client asked for. */
function addForwardingFields(headers: HttpHeaders, client: ClientFacts, host: string | undefined): void {
  const { address, protocol } = client;
  const earlier = headers.joined('x-forwarded-for');
  // The last entry is the one that the upstream believes, so it must never be the client's own.
  if (earlier !== undefined) headers.set('X-Forwarded-For', `${earlier}, ${address ?? 'unknown'}`);
  else if (address !== undefined) headers.add('X-Forwarded-For', address);
  if (headers.joined('x-forwarded-proto') === undefined) headers.add('X-Forwarded-Proto', protocol);
  if (headers.joined('x-forwarded-host') === undefined && host) headers.add('X-Forwarded-Host', host);
}

function offerUpgrade(request: HttpRequest, headers: HttpHeaders): void {
  const protocols = (request.headers.get('upgrade') ?? '').split(',').map((protocol) => trimmed(protocol));
  const passed = protocols.filter((protocol) => protocol !== '' && !CARRIES_HTTP.test(protocol));
  if (passed.length > 0) headers.append('Upgrade', passed.join(', ')).append('Connection', 'Upgrade');
}

/** The fields that a proxy sends on for `request`. Without `preserveHost`, or a Host to preserve, `ownHost` is sent. */
export function forwardedHeaders(
  request: HttpRequest,
  client: ClientFacts,
  { trusted, preserveHost, ownHost }: { trusted: boolean; preserveHost: boolean; ownHost: string },
): HttpHeaders {
  const { method, target, version } = request;
  // An absolute target overrides Host (RFC 9112 section 3.2.2).
  const host = (target[0] === '/' ? undefined : authorityOf(method, target)) ?? request.headers.joined('host');
  const isHopByHop = request.headers.hopByHop();
  const headers = request.headers.without(
    (name) => isNamed(name, 'host') || isHopByHop(name) || (!trusted && isForwardingField(name)),
    preserveHost && host ? host : ownHost,
  );
  headers.add('Via', version === '1.1' ? '1.1 bufduplex' : '1.0 bufduplex');
  if (version === '1.0') headers.delete('expect');
  addForwardingFields(headers, client, host);
  if (request.wantsUpgrade) offerUpgrade(request, headers);
  return headers;
}
