import type { Address } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import type { HttpHeaders } from './headers';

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

const known = new WeakMap<BufDuplexer, ClientFacts>();

export function factsOf(conn: BufDuplexer): ClientFacts {
  let facts = known.get(conn);
  if (facts === undefined) known.set(conn, (facts = describe(conn)));
  return facts;
}

function describe(conn: BufDuplexer): ClientFacts {
  const inner = conn.inner as Described;
  if (inner.under !== undefined) return { address: describe(inner.under).address, protocol: 'https' };
  const address = inner.remoteAddress?.host?.replace(/^::ffff:(?=\d+\.)/i, '');
  return { address, protocol: inner.encrypted === true ? 'https' : 'http' };
}

/** Whether a field is one by which a proxy tells the next server about the client. */
export function isForwardingField(name: string): boolean {
  return name.length >= 'forwarded'.length && CLAIM.test(name);
}

/** Adds this hop to whatever a trusted proxy before it has said. `host` is the one that the client asked for. */
export function addForwardingFields(headers: HttpHeaders, client: ClientFacts, host: string | undefined): void {
  const { address, protocol } = client;
  const earlier = headers.joined('x-forwarded-for');
  // The last entry is the one that the upstream believes, so it must never be the client's own.
  if (earlier !== undefined) headers.set('X-Forwarded-For', `${earlier}, ${address ?? 'unknown'}`);
  else if (address !== undefined) headers.append('X-Forwarded-For', address);
  if (headers.joined('x-forwarded-proto') === undefined) headers.add('X-Forwarded-Proto', protocol);
  if (headers.joined('x-forwarded-host') === undefined && host) headers.add('X-Forwarded-Host', host);
}
