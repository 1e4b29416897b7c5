import { createHash, createPrivateKey, X509Certificate } from 'node:crypto';
import tls, { type SecureVersion } from 'node:tls';

import { codedError, codeOf, typeError } from '../errors';
import { copyOf, type TlsContextOptions } from './options';

/** In the order in which Node loads them. The numbers of native/tls_context.h are the indices. */
export const PARTS = ['ca', 'cert', 'key', 'crl', 'pfx'] as const;

export interface Entry {
  readonly bytes: Buffer;
  readonly passphrase: string;
}

/** A private copy of a context's options, checked, and with Node's defaults filled in. */
export interface Credentials extends Readonly<Record<(typeof PARTS)[number], readonly Entry[]>> {
  readonly trustsRoots: boolean;
  readonly minVersion: SecureVersion;
  readonly maxVersion: SecureVersion;
  readonly ciphers: string;
  readonly ecdhCurve: string;
  readonly ticketKeys: Buffer | undefined;
  /** Differs whenever the certificates or the trust do. A session is bound to it. 32 characters. */
  readonly id: string;
}

type Content = string | Buffer;
type Given = Content | (Content | { pem?: Content; buf?: Content; passphrase?: string | undefined })[] | undefined;

function entriesOf(given: Given, passphrase: string): Entry[] {
  return [given ?? []].flat().map((entry) => {
    if (typeof entry === 'string' || ArrayBuffer.isView(entry)) return { bytes: copyOf(entry), passphrase };
    return { bytes: copyOf((entry.pem ?? entry.buf) as Content), passphrase: entry.passphrase ?? passphrase };
  });
}

/** Puts `problem` in front of what OpenSSL has to say, and keeps its code. */
export function explained<Result>(problem: string, call: () => Result): Result {
  try {
    return call();
  } catch (cause) {
    const code = codeOf(cause);
    const message = `${problem}: ${(cause as Error).message}`;
    throw codedError(typeof code === 'string' ? code : 'ERR_INVALID_ARG_VALUE', message, { cause });
  }
}

/** Node ignores a `ca` that is no PEM, and a key of another type than its certificate, until a handshake fails. */
function check(credentials: Credentials): void {
  for (const part of PARTS) {
    if (part === 'pfx' || credentials[part].every(({ bytes }) => bytes.includes('-----BEGIN '))) continue;
    const message = `Option "${part}" is not PEM: it has no "-----BEGIN" line. Pass a file's content, not its name`;
    throw codedError('ERR_OSSL_PEM_NO_START_LINE', message);
  }
  if ((credentials.key.length === 0) !== (credentials.cert.length === 0)) {
    throw typeError('The options "key" and "cert" go together');
  }
  // This comes first since it clears OpenSSL's errors. Node can leave one behind, and would then refuse a good key.
  const certificates = credentials.cert.map(({ bytes }) =>
    explained('Option "cert" holds no certificate', () => new X509Certificate(bytes)),
  );
  const keys = credentials.key.map(({ bytes, passphrase }) => {
    const problem = bytes.includes('ENCRYPTED') ? 'is encrypted, and the passphrase is wrong' : 'holds no private key';
    return explained(`Option "key" ${problem}`, () => createPrivateKey({ key: bytes, passphrase }));
  });
  if (!certificates.every((certificate) => keys.some((key) => certificate.checkPrivateKey(key)))) {
    const message = 'Option "key" does not match the first certificate in "cert": key values mismatch';
    throw codedError('ERR_OSSL_X509_KEY_VALUES_MISMATCH', message);
  }
  if (credentials.ca.some(({ bytes }) => !bytes.includes('CERTIFICATE-----'))) {
    throw codedError('ERR_OSSL_PEM_NO_START_LINE', 'Option "ca" holds no certificate');
  }
}

/** `options` have the right types. */
export function credentialsFrom(options: TlsContextOptions): Credentials {
  const [ca = [], cert = [], key = [], crl = [], pfx = []] = PARTS.map((part) =>
    // As in Node, an empty text is no key, certificate or authority, but it is a bad list or archive.
    entriesOf(options[part] === '' && part !== 'crl' && part !== 'pfx' ? [] : options[part], options.passphrase ?? ''),
  );
  const trustsRoots = !options.ca;
  const hash = createHash('sha256').update(String(trustsRoots));
  for (const entries of [ca, cert, crl, pfx]) {
    hash.update(`[${entries.map(({ bytes }) => bytes.length).join()}]`);
    for (const { bytes } of entries) hash.update(bytes);
  }
  const credentials: Credentials = {
    ...{ ca, cert, key, crl, pfx, trustsRoots },
    minVersion: options.minVersion ?? tls.DEFAULT_MIN_VERSION,
    maxVersion: options.maxVersion ?? tls.DEFAULT_MAX_VERSION,
    ciphers: options.ciphers || tls.DEFAULT_CIPHERS,
    ecdhCurve: options.ecdhCurve ?? tls.DEFAULT_ECDH_CURVE,
    ticketKeys: options.ticketKeys && copyOf(options.ticketKeys),
    id: hash.digest('base64').slice(0, 32),
  };
  check(credentials);
  return credentials;
}

/** Options that give the same credentials, here or in node:tls. */
export function optionsOf(credentials: Credentials): TlsContextOptions & tls.SecureContextOptions {
  const { ca, cert, key, crl, pfx, minVersion, maxVersion, ciphers, ecdhCurve, ticketKeys } = credentials;
  const contents = (entries: readonly Entry[]): Buffer[] => entries.map(({ bytes }) => bytes);
  return {
    ...{ minVersion, maxVersion, ciphers, ecdhCurve },
    ...(ticketKeys && { ticketKeys }),
    ...(!credentials.trustsRoots && { ca: contents(ca) }),
    ...(cert.length > 0 && { cert: contents(cert) }),
    ...(key.length > 0 && { key: key.map(({ bytes, passphrase }) => ({ pem: bytes, passphrase })) }),
    ...(crl.length > 0 && { crl: contents(crl) }),
    ...(pfx.length > 0 && { pfx: pfx.map(({ bytes, passphrase }) => ({ buf: bytes, passphrase })) }),
  };
}

export function hasIdentity({ cert, pfx }: Credentials): boolean {
  return cert.length + pfx.length > 0;
}

/** Makes what `make` gives once for each set of credentials and each use, and keeps it as long as they live. */
export function cached<Use, Value>(
  make: (credentials: Credentials, use: Use) => Value,
): (credentials: Credentials, use: Use) => Value {
  const made = new WeakMap<Credentials, Map<Use, Value>>();
  return (credentials, use) => {
    let uses = made.get(credentials);
    if (uses === undefined) made.set(credentials, (uses = new Map<Use, Value>()));
    if (!uses.has(use)) uses.set(use, make(credentials, use));
    return uses.get(use) as Value;
  };
}
