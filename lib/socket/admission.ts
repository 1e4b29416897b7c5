import { closedError } from '../errors';
import { HeaderReceiver, type ProxyProtocolOptions } from '../proxy/receive-header';
import { ShortLivedSet } from '../short-lived-set';
import { TlsPolicy, type TlsOptions } from '../tls/policy';
import { secureWith } from './secure';
import type { Connection } from './socket';

/**
 * A step between accepting a connection and handing it out. It must reject once the connection is aborted, which is
 * how it is cancelled. It may return a new handle, as long as aborting the old one still releases the socket.
 */
type Stage = (conn: Connection) => Promise<Connection>;

export interface AdmissionOptions {
  /** Requires a PROXY protocol header, before TLS or any data, and takes the connection's addresses from it. */
  proxyProtocol?: boolean | ProxyProtocolOptions | undefined;
  /** Runs a TLS handshake on each connection before it is handed out. */
  tls?: TlsOptions | undefined;
}

/** Takes a listener's connections through its stages, each at its own pace. */
export class Admission {
  private readonly pending = new ShortLivedSet<Connection>();
  private closed = false;

  private constructor(private readonly stages: readonly Stage[]) {}

  /** Undefined if `options` call for no stage. Throws if they cannot be used, so it comes before listening. */
  static for({ proxyProtocol = false, tls }: AdmissionOptions): Admission | undefined {
    const stages: Stage[] = [];
    if (proxyProtocol !== false) {
      const receiver = new HeaderReceiver(proxyProtocol === true ? {} : proxyProtocol);
      stages.push(async (conn) => {
        conn.inner.setProxyHeader(await receiver.receive(conn, conn.inner.remoteAddress));
        return conn;
      });
    }
    if (tls !== undefined) {
      const policy = new TlsPolicy(tls, true);
      stages.push((conn) => secureWith(conn, policy));
    }
    return stages.length === 0 ? undefined : new Admission(stages);
  }

  /** Unless it gives a connection, the socket has been released: it rejects if a stage does, and is null after `close`. */
  async admit(accepted: Connection): Promise<Connection | null> {
    let conn = accepted;
    this.pending.add(accepted);
    try {
      for (const stage of this.stages) if (!this.closed) conn = await stage(conn);
      if (!this.closed) return conn;
      accepted.abort();
    } catch (error) {
      accepted.abort(error);
      if (!this.closed) throw error;
    } finally {
      this.pending.delete(accepted);
    }
    return null;
  }

  /** Aborts the connections that are still on their way. */
  close(): void {
    this.closed = true;
    for (const conn of this.pending) conn.abort(closedError('The listener has closed'));
  }
}
