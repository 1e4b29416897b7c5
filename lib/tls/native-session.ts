import { constants } from 'node:os';

import { EAGAIN, READABLE, WRITABLE } from '../addon/addon';
import { addon, checked } from '../addon/descriptor';
import { NativeDriver } from '../addon/native-driver';
import type { SocketTls } from '../addon/socket-tls';
import { Deferred } from '../cancel';
import type { Driver } from '../drivers/driver';
import { closedError, codedError } from '../errors';
import { blamePeer, protocolError, truncationError, verifyError } from './errors';
import type { TlsFacts } from './facts';
import { nativeContext, tlsCalls } from './native-context';
import type { TlsPolicy } from './policy';
import { defaultRoots } from './roots';
import { Verifier } from './verifier';

/** As in native/tls_session.h. */
const ROLES = { client: 0, server: 1, asking: 2, requiring: 3 } as const;
const WANTS_CONTEXT = 1;
const FAILED = -constants.errno.EPROTO;
const TRUNCATED = -constants.errno.EBADMSG;

/** The default of node:tls. */
const MIN_DH_BITS = 1024;
/** The last Node that was seen to keep its own checks of a chain where the addon looks for them. */
const NEWEST_KNOWN_NODE = 26;

/** Whether the addon can run these handshakes, and judge a peer exactly as node:tls would. */
function runsInAddon(policy: TlsPolicy): boolean {
  const calls = addon().tls;
  if (calls === undefined || policy.prefersNode) return false;
  if (!policy.verifies) return true;
  if (!calls.hasNodeChecks && parseInt(process.versions.node) > NEWEST_KNOWN_NODE) return false;
  const mayNeedRoots = policy.context.credentials.trustsRoots || policy.selectContext !== undefined;
  return !mayNeedRoots || defaultRoots() !== undefined;
}

function roleOf({ isServer, verifies, rejectUnauthorized }: TlsPolicy): number {
  if (!isServer) return ROLES.client;
  return ROLES[!verifies ? 'server' : rejectUnauthorized ? 'requiring' : 'asking'];
}

interface Handshake {
  readonly verifier: Verifier;
  readonly resolve: (facts: TlsFacts) => void;
  readonly reject: (reason: unknown) => void;
  isSelecting: boolean;
}

/** TLS in the addon, on a socket whose driver goes on moving what is now plaintext. */
export class NativeSession implements SocketTls {
  private handshake: Handshake | undefined = undefined;
  private flushed: Deferred<undefined> | undefined = undefined;
  /** A client's last session, taken as the socket was released. */
  private lastSession: Buffer | undefined = undefined;

  private constructor(
    private readonly driver: NativeDriver,
    private readonly policy: TlsPolicy,
  ) {}

  /** Undefined unless the addon can run TLS on this driver. Nothing has happened to it before `start`. */
  static on(driver: Driver, policy: TlsPolicy): NativeSession | undefined {
    const suits = driver instanceof NativeDriver && driver.tls === undefined && runsInAddon(policy);
    return suits ? new NativeSession(driver, policy) : undefined;
  }

  get isHandshaking(): boolean {
    return this.handshake !== undefined;
  }

  get holdsOutput(): boolean {
    return this.driver.isOpen && tlsCalls().unsent(this.driver.fd) !== 0;
  }

  /** `unread` is input that has left the driver. A failure leaves the socket open and plain, with any alert sent. */
  start(unread: Buffer): Promise<TlsFacts> {
    const { driver, policy } = this;
    return new Promise((resolve, reject) => {
      if (!driver.isOpen) throw driver.refusal;
      const verifier = new Verifier(policy);
      const result = tlsCalls().start(
        driver.fd,
        nativeContext(verifier.credentials, policy.verifies),
        roleOf(policy),
        policy.selectContext !== undefined,
        policy.names.servername ?? '',
        policy.protocols,
        verifier.session,
        Buffer.concat([unread, ...driver.input.takeAllSaved()]),
      );
      checked(result, 'tls');
      if (!policy.requireCloseNotify) tlsCalls().allowTruncation(driver.fd);
      this.handshake = { verifier, resolve, reject, isSelecting: false };
      driver.setTls(this);
      this.continueHandshake();
    });
  }

  continueHandshake(): void {
    const { driver, handshake } = this;
    if (handshake === undefined || handshake.isSelecting) return;
    const result = tlsCalls().handshake(driver.fd);
    driver.watch(READABLE, result !== WANTS_CONTEXT);
    if (result === 0) this.conclude(handshake);
    else if (result === WANTS_CONTEXT) this.selectContext(handshake).catch((error: unknown) => this.giveUp(error));
    else if (result === FAILED || result === TRUNCATED) this.giveUp(this.errorFor(result));
    else if (result !== EAGAIN) driver.failWith(result, 'read');
  }

  flush(): Promise<void> {
    const flushed = (this.flushed ??= new Deferred());
    if (this.driver.isOpen) this.onWritable();
    else flushed.reject(this.driver.refusal);
    return flushed.promise;
  }

  onWritable(): void {
    const { driver, flushed } = this;
    if (flushed === undefined) return;
    const unsent = tlsCalls().unsent(driver.fd);
    if (unsent < 0) driver.failWith(unsent, 'write');
    if (unsent > 0) driver.watch(WRITABLE, true);
    if (unsent !== 0) return;
    this.flushed = undefined;
    flushed.resolve(undefined);
  }

  errorFor(errno: number): Error | undefined {
    if (errno === TRUNCATED) return truncationError(!this.isHandshaking);
    const reason = errno === FAILED ? tlsCalls().failure(this.driver.fd) : undefined;
    return reason === undefined ? undefined : blamePeer(protocolError(reason), this.policy.isServer);
  }

  onDiscarding(): void {
    if (this.isHandshaking) this.giveUp(closedError());
    else tlsCalls().allowTruncation(this.driver.fd);
  }

  onReleasing(): void {
    if (!this.policy.isServer) this.lastSession = tlsCalls().session(this.driver.fd);
    this.flushed?.reject(this.driver.refusal);
    this.handshake?.reject(this.driver.refusal);
    this.handshake = undefined;
  }

  private async selectContext(handshake: Handshake): Promise<void> {
    const { driver, policy } = this;
    handshake.isSelecting = true;
    const credentials = await policy.select(tlsCalls().servername(driver.fd));
    if (!this.isHandshaking) return;
    handshake.isSelecting = false;
    tlsCalls().select(driver.fd, credentials && nativeContext(credentials, policy.verifies));
    this.continueHandshake();
  }

  private conclude({ verifier, resolve }: Handshake): void {
    const { driver, policy } = this;
    const report = tlsCalls().report(driver.fd);
    const [protocol, cipher, alpn, sessionReused, verifyResult, verifyMessage, dhBits, ...chain] = report;
    const alpnProtocol = alpn || undefined;
    const servername = tlsCalls().servername(driver.fd) || undefined;
    try {
      if (!policy.isServer && dhBits > 0 && dhBits < MIN_DH_BITS) {
        throw codedError('ERR_TLS_DH_PARAM_SIZE', `The server's Diffie-Hellman key has only ${dhBits} bits`);
      }
      const facts = verifier.accept(
        { protocol, cipher, alpnProtocol, servername, sessionReused, chain },
        verifyResult === 0 ? undefined : verifyError(verifyResult, verifyMessage),
        this.latestSession.bind(this),
      );
      this.handshake = undefined;
      driver.input.expect();
      resolve(facts);
    } catch (error) {
      this.giveUp(error);
    }
  }

  private latestSession(): Buffer | undefined {
    return this.driver.isOpen ? tlsCalls().session(this.driver.fd) : this.lastSession;
  }

  /** Without its session the socket can no longer decrypt, so nothing of a refused peer's is ever read. */
  private giveUp(error: unknown): void {
    const { driver, handshake } = this;
    if (handshake === undefined) return;
    this.handshake = undefined;
    tlsCalls().stop(driver.fd);
    driver.setTls(undefined);
    handshake.reject(error);
  }
}
