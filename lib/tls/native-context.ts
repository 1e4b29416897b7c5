import { hkdfSync } from 'node:crypto';
import { createSecureContext, type SecureVersion } from 'node:tls';

import { addon } from '../addon/descriptor';
import type { NativeContext, TlsCalls } from '../addon/tls-calls';
import { codedError } from '../errors';
import { cached, credentialsFrom, PARTS, type Credentials, type Entry } from './credentials';
import { defaultRoots } from './roots';

const VERSIONS: Record<SecureVersion, number> = { TLSv1: 0x301, 'TLSv1.1': 0x302, 'TLSv1.2': 0x303, 'TLSv1.3': 0x304 };
const CRL = /-----BEGIN X509 CRL-----[^]*?-----END X509 CRL-----/g;
const BROKEN_CRL = '-----BEGIN X509 CRL-----\nAAAA\n-----END X509 CRL-----\n';
const OPENSSL_TICKET_KEYS_SIZE = 80;

/** Only for callers who have seen that the addon has them. */
export function tlsCalls(): TlsCalls {
  return addon().tls as TlsCalls;
}

function checked<Result>(result: Result | string): Result {
  if (typeof result === 'string')
    throw codedError('ERR_INVALID_ARG_VALUE', `The TLS options cannot be used: ${result}`);
  return result;
}

function create(calls: TlsCalls, credentials: Credentials): NativeContext {
  const { minVersion, maxVersion, ecdhCurve, ticketKeys } = credentials;
  // OpenSSL keeps the suites of TLS 1.3 in a list of their own. With those alone, no older version can be spoken.
  const names = credentials.ciphers.split(':').filter((name) => name !== '');
  const suites = names.filter((name) => /^!?TLS_/.test(name));
  const ciphers = names.filter((name) => !suites.includes(name));
  return checked(
    calls.createContext(
      VERSIONS[ciphers.length === 0 ? 'TLSv1.3' : minVersion],
      VERSIONS[maxVersion],
      ciphers.join(':'),
      suites.join(':'),
      ecdhCurve === 'auto' ? '' : ecdhCurve,
      ticketKeys && new Uint8Array(hkdfSync('sha256', ticketKeys, '', 'ticket keys', OPENSSL_TICKET_KEYS_SIZE)),
      credentials.id,
    ),
  );
}

/** Older versions of Node read only the first list of a file. Only one that reads on finds fault with a later one. */
function listsIn(entry: Entry): Entry[] {
  const lists = entry.bytes.toString('latin1').match(CRL) ?? [];
  if (lists.length < 2) return [entry];
  try {
    createSecureContext({ ca: [], crl: `${lists[0]}\n${BROKEN_CRL}` });
    return [entry];
  } catch {
    return lists.map((list) => ({ ...entry, bytes: Buffer.from(list, 'latin1') }));
  }
}

const rootContexts = new WeakMap<readonly string[], NativeContext>();

/** Parsing the roots takes tens of milliseconds, so all contexts share the result. */
function rootContext(): NativeContext {
  const roots = defaultRoots() ?? [];
  const context = rootContexts.get(roots) ?? nativeContext(credentialsFrom({ ca: [...new Set(roots)] }), true);
  rootContexts.set(roots, context);
  return context;
}

/** The credentials as the addon takes them. A context that verifies nobody goes without the roots. */
export const nativeContext: (credentials: Credentials, verifies: boolean) => NativeContext = cached(
  (credentials, verifies) => {
    const calls = tlsCalls();
    const context = create(calls, credentials);
    const addsTrust = credentials.crl.length + credentials.pfx.length > 0;
    if (verifies && credentials.trustsRoots) checked(calls.trust(context, rootContext(), addsTrust));
    PARTS.forEach((name, part) => {
      const entries = name === 'crl' ? credentials.crl.flatMap(listsIn) : credentials[name];
      for (const { bytes, passphrase } of entries) checked(calls.add(context, part, bytes, passphrase));
    });
    return context;
  },
);
