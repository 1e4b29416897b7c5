import type { URL } from 'node:url';

import { typeError } from '../errors';
import { connect } from '../socket/connect';
import { contextRules } from '../tls/options';
import { TlsPolicy, type TlsOptions } from '../tls/policy';
import { blame, malformed } from './errors';
import { parseUrl, type HttpPoolOptions } from './pool';
import { pathOf } from './syntax';

/** Where a proxy sends a request. Nothing in it comes from the client. */
export interface Upstream {
  readonly origin: string;
  /** With the port, unless that is the default. */
  readonly host: string;
  /** What goes before each path. It is empty, or starts with a slash and ends without one. */
  readonly prefix: string;
}

/** `..` as a segment, in any spelling that some server takes for one. */
const PARENT_SEGMENT = /^[^?]*?(?:[/\\]|%2f|%5c)(?:\.|%2e){2}(?:[/\\;?#]|%2f|%5c|$)/i;

export function parseUpstream(given: string | URL): Upstream {
  const { origin, host, pathname, search, hash } = parseUrl(given, 'The upstream');
  if (search !== '' || hash !== '') throw typeError('The upstream must have neither a query nor a fragment');
  return { origin, host, prefix: pathname.replace(/\/$/, '') };
}

/** Parses the credentials once, and not for each connection. Throws if they cannot be used. */
function withContext(tls: TlsOptions): TlsOptions {
  const others = Object.entries(tls).filter(([name]) => !(name in contextRules));
  return { ...Object.fromEntries(others), context: new TlsPolicy(tls, false).context };
}

/** Connects to upstreams, with `tls` for those of https. */
export function connector(tls: TlsOptions | undefined): HttpPoolOptions['connect'] {
  let shared = tls && withContext(tls);
  return ({ protocol, host, port }, { signal }) =>
    connect({ host, port, signal, tls: protocol === 'https:' && (shared ??= withContext({})) });
}

/** The target to send to `upstream`. Throws an `HttpError` for one that would lead out of its prefix. */
export function targetFor({ prefix }: Upstream, target: string): string {
  const path = pathOf(target);
  if (prefix === '' || path === '*') return path;
  if (PARENT_SEGMENT.test(path)) throw blame('client', malformed('The path must not have a ".." segment'));
  return prefix + path;
}
