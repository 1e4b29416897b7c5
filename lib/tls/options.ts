import type { SecureContextOptions, SecureVersion } from 'node:tls';
import { types } from 'node:util';

import { rangeError } from '../errors';
import { mustBe, ofType, oneOf, type Rule, type Rules } from '../validate';

/** What a `TlsContext` holds. Each has the type and the default that it has in node:tls. */
export interface TlsContextOptions {
  /** The private key as PEM, or one for each certificate. */
  key?: SecureContextOptions['key'];
  /** The certificate and then its intermediates, as PEM; or one such chain for each type of key. */
  cert?: SecureContextOptions['cert'];
  /** For an encrypted `key` or `pfx`. */
  passphrase?: string | undefined;
  /** A PKCS #12 archive, in place of `key` and `cert`. */
  pfx?: SecureContextOptions['pfx'];
  /** The authorities to trust, in place of Node's roots. */
  ca?: SecureContextOptions['ca'];
  /** Revocation lists as PEM. If there are any, every issuer in a peer's chain needs one. */
  crl?: SecureContextOptions['crl'];
  minVersion?: SecureVersion | undefined;
  maxVersion?: SecureVersion | undefined;
  ciphers?: string | undefined;
  ecdhCurve?: string | undefined;
  /** 48 secret bytes. Servers that share them, and their certificates, resume each other's sessions. */
  ticketKeys?: Uint8Array | undefined;
}

const TICKET_KEYS_SIZE = 48;
const MAX_PROTOCOL_NAME = 255;

function isData(value: unknown): boolean {
  return typeof value === 'string' || types.isArrayBufferView(value);
}

/** Text or bytes, or a list of them, where an entry may be `{ [field], passphrase }`. Like Node, it takes null. */
function data(field?: 'pem' | 'buf'): Rule {
  const isEntry = (entry: unknown): boolean => {
    const { [field ?? '']: content, passphrase = '' } = (entry ?? {}) as Record<string, unknown>;
    return isData(entry) || (isData(content) && typeof passphrase === 'string');
  };
  return (value, name) => {
    const valid = Array.isArray(value) ? value.every(isEntry) : value === null || isData(value);
    if (!valid) throw mustBe(name, 'a string or a Buffer, or an array of them', value);
  };
}

const version = oneOf('TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3');

export const contextRules: Rules<TlsContextOptions> = {
  key: data('pem'),
  cert: data(),
  passphrase: ofType('string'),
  pfx: data('buf'),
  ca: data(),
  crl: data(),
  minVersion: version,
  maxVersion: version,
  ciphers: ofType('string'),
  ecdhCurve: ofType('string'),
  ticketKeys: (value, name) => {
    if (!types.isUint8Array(value)) throw mustBe(name, 'a Buffer', value);
    if (value.length !== TICKET_KEYS_SIZE) throw rangeError(`${name} must be ${TICKET_KEYS_SIZE} bytes long`);
  },
};

/** node:tls would ignore a value of any other type. */
export const checkProtocols: Rule = (value, name) => {
  const valid = Array.isArray(value) ? value.every((item) => typeof item === 'string') : ArrayBuffer.isView(value);
  if (!valid) throw mustBe(name, 'an array of strings or a Buffer', value);
};

/** The wire format of ALPN: each name behind its length (RFC 7301, section 3.1). */
export function encodeProtocols(protocols: readonly string[] | Uint8Array = []): Buffer {
  const badName = (): Error => rangeError(`Each name in "ALPNProtocols" must be 1 to ${MAX_PROTOCOL_NAME} bytes long`);
  const encode = (name: string): Buffer => {
    const bytes = Buffer.from(name);
    if (bytes.length > MAX_PROTOCOL_NAME) throw badName();
    return Buffer.from([bytes.length, ...bytes]);
  };
  const wire = ArrayBuffer.isView(protocols) ? copyOf(protocols) : Buffer.concat(protocols.map(encode));
  for (let at = 0; at !== wire.length; at += 1 + (wire[at] as number)) if (!wire[at]) throw badName();
  return wire;
}

export function copyOf(content: string | ArrayBufferView): Buffer {
  if (typeof content === 'string') return Buffer.from(content);
  return Buffer.from(new Uint8Array(content.buffer, content.byteOffset, content.byteLength));
}
