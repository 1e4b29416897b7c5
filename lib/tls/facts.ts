import { X509Certificate } from 'node:crypto';
import type { DetailedPeerCertificate } from 'node:tls';

/** What a handshake has agreed, whichever implementation ran it. */
export interface Agreement {
  readonly protocol: string;
  readonly cipher: string;
  readonly alpnProtocol: string | undefined;
  readonly servername: string | undefined;
  readonly sessionReused: boolean;
  /** As DER: the peer's certificate, and then its issuers as far as they are known. */
  readonly chain: readonly Buffer[];
}

/** An agreement with a peer that has been accepted. */
export interface TlsFacts {
  readonly agreement: Agreement;
  readonly authorized: boolean;
  readonly authorizationError: string | undefined;
  /** Gives a client's latest session, as the option `session` takes it. */
  readonly session: (() => Buffer | undefined) | undefined;
}

/** The first of `chain` as node:tls describes it, with links to the rest if `detailed`. */
export function describeChain(chain: readonly Buffer[], detailed: boolean): DetailedPeerCertificate {
  const certificates = chain.slice(0, detailed ? undefined : 1).map((der) => new X509Certificate(der));
  const described = certificates.map((certificate) => certificate.toLegacyObject() as DetailedPeerCertificate);
  for (const [index, certificate] of detailed ? certificates.entries() : []) {
    const self = described[index] as DetailedPeerCertificate;
    const issuer = described[index + 1] ?? (certificate.checkIssued(certificate) ? self : undefined);
    if (issuer !== undefined) self.issuerCertificate = issuer;
  }
  return described[0] ?? ({} as DetailedPeerCertificate);
}
