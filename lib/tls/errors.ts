import { codedError, codeOf, peerFaults, systemError, type CodedError } from '../errors';

/** node:tls's codes for OpenSSL's X509_V_ERR numbers. Any other is `UNSPECIFIED`. */
const VERIFY_CODES: Record<number, string> = {
  2: 'UNABLE_TO_GET_ISSUER_CERT',
  3: 'UNABLE_TO_GET_CRL',
  4: 'UNABLE_TO_DECRYPT_CERT_SIGNATURE',
  5: 'UNABLE_TO_DECRYPT_CRL_SIGNATURE',
  6: 'UNABLE_TO_DECODE_ISSUER_PUBLIC_KEY',
  7: 'CERT_SIGNATURE_FAILURE',
  8: 'CRL_SIGNATURE_FAILURE',
  9: 'CERT_NOT_YET_VALID',
  10: 'CERT_HAS_EXPIRED',
  11: 'CRL_NOT_YET_VALID',
  12: 'CRL_HAS_EXPIRED',
  13: 'ERROR_IN_CERT_NOT_BEFORE_FIELD',
  14: 'ERROR_IN_CERT_NOT_AFTER_FIELD',
  15: 'ERROR_IN_CRL_LAST_UPDATE_FIELD',
  16: 'ERROR_IN_CRL_NEXT_UPDATE_FIELD',
  17: 'OUT_OF_MEM',
  18: 'DEPTH_ZERO_SELF_SIGNED_CERT',
  19: 'SELF_SIGNED_CERT_IN_CHAIN',
  20: 'UNABLE_TO_GET_ISSUER_CERT_LOCALLY',
  21: 'UNABLE_TO_VERIFY_LEAF_SIGNATURE',
  22: 'CERT_CHAIN_TOO_LONG',
  23: 'CERT_REVOKED',
  25: 'PATH_LENGTH_EXCEEDED',
  26: 'INVALID_PURPOSE',
  27: 'CERT_UNTRUSTED',
  28: 'CERT_REJECTED',
  62: 'HOSTNAME_MISMATCH',
  79: 'INVALID_CA',
};

export function verifyError(result: number, message: string): CodedError {
  return codedError(VERIFY_CODES[result] ?? 'UNSPECIFIED', message);
}

/** With the code that node:tls gives a peer without a certificate. */
export function noCertificateError(): CodedError {
  return verifyError(2, 'The peer showed no certificate');
}

/** Named as node:tls names it, after OpenSSL's reason. */
export function protocolError(reason: string): CodedError {
  const code = `ERR_SSL_${reason.toUpperCase().replaceAll(' ', '_')}`;
  return Object.assign(codedError(code, `TLS failed: ${reason}`), { library: 'SSL routines', reason });
}

export function truncationError(established: boolean): CodedError {
  const when = established ? 'without a TLS close_notify, so the input may be cut short' : 'during the TLS handshake';
  return codedError('ERR_UNEXPECTED_EOF', `The peer ended ${when}`);
}

/** A client's fault is no news to a server. That of an upstream is. */
export function blamePeer<Fault extends object>(fault: Fault, isServer: boolean): Fault {
  if (isServer) peerFaults.add(fault);
  return fault;
}

/** Bun answers close_notify with its own at once, and then fails a write with `EBADF`, which would explain nothing. */
export function afterPeerEnd(error: unknown): unknown {
  if (process.versions.bun === undefined || codeOf(error) !== 'EBADF') return error;
  const unsupported = systemError('ENOTSUP', 'write');
  unsupported.message += ": Bun's TLS cannot send once the peer has ended";
  return unsupported;
}
