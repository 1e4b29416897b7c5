declare const brand: unique symbol;

/** A context in the addon, which lives as long as this value or any of its sessions. */
export interface NativeContext {
  readonly [brand]: never;
}

/**
 * What a complete handshake has agreed and found. `verifyResult` is an X509_V_ERR number or 0, and `dhBits` is 0 unless
 * the key exchange was finite-field Diffie-Hellman. `chain` is DER: the peer's certificate, then its verified issuers.
 */
export type HandshakeReport = [
  protocol: string,
  cipher: string,
  alpnProtocol: string,
  sessionReused: boolean,
  verifyResult: number,
  verifyMessage: string,
  dhBits: number,
  ...chain: Buffer[],
];

/**
 * The addon's calls for TLS. After `start`, the socket's ordinary calls move plaintext, and its shutdown sends
 * close_notify. Calls on a socket fail with a negative errno, and calls on a context with OpenSSL's reason.
 */
export interface TlsCalls {
  /** Whether Node's own checks of a chain were found, and apply to our contexts too. */
  readonly hasNodeChecks: boolean;
  createContext(
    minVersion: number,
    maxVersion: number,
    ciphers: string,
    suites: string,
    groups: string,
    ticketKeys: Uint8Array | undefined,
    id: string,
  ): NativeContext | string;
  add(context: NativeContext, part: number, bytes: Uint8Array, passphrase: string): string | undefined;
  trust(context: NativeContext, roots: NativeContext, copy: boolean): string | undefined;
  start(
    fd: number,
    context: NativeContext,
    role: number,
    selectsContext: boolean,
    servername: string,
    protocols: Uint8Array,
    session: Uint8Array | undefined,
    unread: Uint8Array,
  ): number;
  /** Goes as far as the input allows. 0 when it is complete. */
  handshake(fd: number): number;
  select(fd: number, context: NativeContext | undefined): number;
  /** Drops the session, so that the socket is plain again. */
  stop(fd: number): number;
  allowTruncation(fd: number): number;
  /** The ciphertext that waits for room in the kernel. `WRITABLE` is reported only once it has gone. */
  unsent(fd: number): number;
  servername(fd: number): string;
  report(fd: number): HandshakeReport;
  /** The session as DER, if it can be resumed. */
  session(fd: number): Buffer | undefined;
  /** OpenSSL's reason, if TLS itself has failed. */
  failure(fd: number): string | undefined;
}
