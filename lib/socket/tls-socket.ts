import { X509Certificate } from 'node:crypto';
import type { DetailedPeerCertificate, PeerCertificate } from 'node:tls';

import type { SocketDriver } from '../drivers/socket-driver';
import type { Address } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import type { ProxyHeader } from '../proxy/header';
import { describeChain, type TlsFacts } from '../tls/facts';
import { Socket } from './socket';

/** A buffered connection that is past its TLS handshake. */
export type TlsConnection = BufDuplexer<TlsSocket>;

/**
 * A `Socket` that moves and counts plaintext, with the facts of its TLS session. They stay readable after the release.
 * Over a transport that is no socket, `fd` is -1, the addresses are `{ path: '' }` and the setters do nothing.
 */
export class TlsSocket extends Socket {
  private certificate: X509Certificate | undefined = undefined;

  /** @internal */
  constructor(
    driver: SocketDriver,
    /** @internal The socket that it was made from, if there was one. */
    readonly plain: Socket | undefined,
    private readonly facts: TlsFacts,
    /** What the driver had moved before the handshake. */
    private readonly readBefore: number = 0,
    private readonly writtenBefore: number = 0,
  ) {
    super(driver, plain?.hostname);
  }

  /** As on a `tls.TLSSocket`, where frameworks look for it. */
  get encrypted(): true {
    return true;
  }

  override get localAddress(): Address {
    return this.plain?.localAddress ?? super.localAddress;
  }

  override get remoteAddress(): Address {
    return this.plain?.remoteAddress ?? super.remoteAddress;
  }

  override get proxyHeader(): ProxyHeader | undefined {
    return this.plain?.proxyHeader;
  }

  override get bytesRead(): number {
    return super.bytesRead - this.readBefore;
  }

  override get bytesWritten(): number {
    return super.bytesWritten - this.writtenBefore;
  }

  /** Such as `'TLSv1.3'`. */
  get protocol(): string {
    return this.facts.agreement.protocol;
  }

  /** OpenSSL's name of the cipher suite. */
  get cipher(): string {
    return this.facts.agreement.cipher;
  }

  /** The protocol that ALPN has agreed on, if any. */
  get alpnProtocol(): string | undefined {
    return this.facts.agreement.alpnProtocol;
  }

  /** The name that the client asked for, if any. */
  get servername(): string | undefined {
    return this.facts.agreement.servername;
  }

  /** Whether the peer showed a certificate that passed every check. */
  get authorized(): boolean {
    return this.facts.authorized;
  }

  /** The code of the fault that `rejectUnauthorized: false` let through. */
  get authorizationError(): string | undefined {
    return this.facts.authorizationError;
  }

  get sessionReused(): boolean {
    return this.facts.agreement.sessionReused;
  }

  /**
   * For a client, the option `session` of a later connection. Keep it secret. In TLS 1.3 it arrives shortly after the
   * handshake, and at the latest with the server's first bytes.
   */
  get session(): Buffer | undefined {
    return this.facts.session?.();
  }

  get peerCertificate(): X509Certificate | undefined {
    const [der] = this.facts.agreement.chain;
    return (this.certificate ??= der && new X509Certificate(der));
  }

  /** As in node:tls: an empty object if there is none, and with `detailed` linked to its issuers. */
  getPeerCertificate(detailed: true): DetailedPeerCertificate;
  getPeerCertificate(detailed?: boolean): PeerCertificate;
  getPeerCertificate(detailed: boolean = false): PeerCertificate {
    return describeChain(this.facts.agreement.chain, detailed);
  }
}
