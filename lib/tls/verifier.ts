import tls from 'node:tls';
import { types } from 'node:util';

import { codeOf } from '../errors';
import { mustBe } from '../validate';
import type { Credentials } from './credentials';
import { blamePeer, noCertificateError } from './errors';
import { describeChain, type Agreement, type TlsFacts } from './facts';
import type { TlsPolicy } from './policy';
import { packSession, unpackSession, type SavedSession } from './saved-session';

/** Why the certificate is not the server's, if it is not. */
function checkIdentity({ checkServerIdentity, names }: TlsPolicy, { chain }: Agreement): Error | undefined {
  const check = checkServerIdentity ?? tls.checkServerIdentity;
  let fault: unknown;
  try {
    fault = check(names.identity, describeChain(chain, checkServerIdentity !== undefined));
    if (!fault) return undefined;
  } catch (error) {
    fault = error;
  }
  return types.isNativeError(fault) ? fault : mustBe('The result of checkServerIdentity', 'an Error or nothing', fault);
}

/** Decides whether one handshake's peer is accepted. Both implementations go through it. */
export class Verifier {
  /** Those that the handshake began with, whatever becomes of their context. */
  readonly credentials: Credentials;
  private readonly saved: SavedSession | undefined;

  constructor(readonly policy: TlsPolicy) {
    this.credentials = policy.context.credentials;
    const saved = policy.session && unpackSession(policy.session, this.scope);
    this.saved = saved?.authorized === true || !policy.rejectUnauthorized ? saved : undefined;
  }

  /** The session to offer, in the implementation's own form. */
  get session(): Buffer | undefined {
    return this.saved?.state;
  }

  /** Throws the peer's fault, unless that is to be tolerated. `chainFault` is OpenSSL's verdict on the chain. */
  accept(found: Agreement, chainFault: Error | undefined, latestState: () => Buffer | undefined): TlsFacts {
    const { policy, saved } = this;
    // node:tls shows a client no certificate once it has resumed.
    const agreement = found.sessionReused && saved !== undefined ? { ...found, chain: [saved.certificate] } : found;
    const fault = policy.verifies ? (chainFault ?? this.findFault(agreement)) : undefined;
    if (fault !== undefined && policy.rejectUnauthorized) throw blamePeer(fault, policy.isServer);
    const authorized = policy.verifies && fault === undefined;
    const code = codeOf(fault);
    const [certificate] = agreement.chain;
    return {
      agreement,
      authorized,
      authorizationError: typeof code === 'string' ? code : fault?.message,
      session: policy.isServer || !certificate ? undefined : this.packer(latestState, certificate, authorized),
    };
  }

  /** All that the checks of a server's certificate depend on. */
  private get scope(): string {
    return `${this.credentials.id} ${this.policy.names.identity}`;
  }

  private findFault(agreement: Agreement): Error | undefined {
    if (agreement.chain.length === 0) return noCertificateError();
    if (this.policy.isServer || (agreement.sessionReused && this.saved?.authorized === true)) return undefined;
    return checkIdentity(this.policy, agreement);
  }

  private packer(latestState: () => Buffer | undefined, certificate: Buffer, authorized: boolean): TlsFacts['session'] {
    return () => {
      const state = latestState();
      return state && packSession({ state, certificate, authorized }, this.scope);
    };
  }
}
