import { createPrivateKey, webcrypto } from 'node:crypto';

import * as x509 from '@peculiar/x509';

x509.cryptoProvider.set(webcrypto);

const DAY = 86_400_000;
const ALGORITHMS = {
  ec: { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' },
  rsa: { name: 'RSASSA-PKCS1-v1_5', modulusLength: 2048, publicExponent: new Uint8Array([1, 0, 1]), hash: 'SHA-256' },
};
const PURPOSES = { server: x509.ExtendedKeyUsage.serverAuth, client: x509.ExtendedKeyUsage.clientAuth };

let serial = 0x100;

/**
 * Makes a certificate, signed by `issuer` or else by itself. `days` is its validity, counted from now. The result's
 * `identity` is `{ key, cert }`, with every issuer but the root behind the certificate.
 */
export async function issue(options = {}) {
  const number = ++serial;
  const { issuer, isAuthority = false, pathLength, purpose, days = [-1, 1], type = 'ec' } = options;
  const { names = isAuthority ? [] : ['localhost', '127.0.0.1'], commonName = `test ${number}` } = options;
  const keys = await webcrypto.subtle.generateKey(ALGORITHMS[type], true, ['sign', 'verify']);
  const subject = `CN=${commonName}`;
  const alternatives = names.map((value) => ({ type: /^[\d.]+$|:/.test(value) ? 'ip' : 'dns', value }));
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: number.toString(16).padStart(8, '0'),
    subject,
    issuer: issuer?.subject ?? subject,
    notBefore: new Date(Date.now() + days[0] * DAY),
    notAfter: new Date(Date.now() + days[1] * DAY),
    publicKey: keys.publicKey,
    signingKey: (issuer?.keys ?? keys).privateKey,
    signingAlgorithm: ALGORITHMS[issuer?.type ?? type],
    extensions: [
      new x509.BasicConstraintsExtension(isAuthority, pathLength, true),
      ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(alternatives)] : []),
      ...(purpose ? [new x509.ExtendedKeyUsageExtension([PURPOSES[purpose]])] : []),
    ],
  });
  const der = Buffer.from(await webcrypto.subtle.exportKey('pkcs8', keys.privateKey));
  const key = createPrivateKey({ key: der, format: 'der', type: 'pkcs8' }).export({ format: 'pem', type: 'pkcs8' });
  const pem = `${certificate.toString('pem')}\n`;
  const cert = pem + (issuer?.issuer ? issuer.identity.cert : '');
  return { subject, keys, type, issuer, serialNumber: certificate.serialNumber, pem, identity: { key, cert } };
}

export function authority(options = {}) {
  return issue({ isAuthority: true, ...options });
}

/** The revocation list of `issuer`, as PEM. */
export async function revoke(issuer, ...certificates) {
  const list = await x509.X509CrlGenerator.create({
    issuer: issuer.subject,
    thisUpdate: new Date(Date.now() - DAY),
    nextUpdate: new Date(Date.now() + DAY),
    entries: certificates.map(({ serialNumber }) => ({ serialNumber, reason: x509.X509CrlReason.keyCompromise })),
    signingKey: issuer.keys.privateKey,
    signingAlgorithm: ALGORITHMS[issuer.type],
  });
  return `${x509.PemConverter.encode(list.rawData, 'X509 CRL')}\n`;
}
