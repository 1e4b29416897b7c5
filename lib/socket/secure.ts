import { waitRules, type WaitOptions } from '../cancel';
import type { Channel } from '../core/channel';
import { closedError } from '../errors';
import { BufDuplexer, checkDuplexer } from '../handles/duplexer';
import { superviseHandshake } from '../tls/handshake';
import { NativeSession } from '../tls/native-session';
import { NodeTlsDriver } from '../tls/node-driver';
import { acceptPeer, openTlsSocket } from '../tls/node-session';
import { TlsPolicy, tlsRules, type TlsOptions } from '../tls/policy';
import { Verifier } from '../tls/verifier';
import type { Transport } from '../transport/transport';
import { checkOptions, ofType, type Rules } from '../validate';
import { Socket } from './socket';
import { TlsSocket, type TlsConnection } from './tls-socket';

export interface SecureOptions extends TlsOptions, WaitOptions {
  /** Take the server's part. Default false. */
  isServer?: boolean | undefined;
}

const secureRules: Rules<SecureOptions> = { ...tlsRules, ...waitRules, isServer: ofType('boolean') };

/** The socket that a transport is, or that is below the layers of `startTls`. */
export function socketUnder(transport: Transport): Socket | undefined {
  if (transport instanceof Socket) return transport;
  const { under } = transport as { under?: unknown };
  return under instanceof BufDuplexer ? socketUnder((under as BufDuplexer).inner) : undefined;
}

/** The name or address by which the connection was dialled. */
export function hostOf(conn: BufDuplexer): string | undefined {
  const socket = socketUnder(conn.inner);
  return socket?.hostname ?? socket?.remoteAddress.host;
}

/** The timeouts move up to the new connection, where a relay can change them. Closing either closes both. */
export function stack(upper: Channel, lower: Channel): void {
  lower.setLayer(upper);
  lower.configure({ idleTimeout: 0, halfOpenTimeout: 0, closeTimeout: upper.settings.closeTimeout });
}

/** The socket's driver turns to plaintext, so the new handle shares the channel of the old. */
async function inAddon(conn: BufDuplexer, plain: Socket, session: NativeSession): Promise<TlsConnection> {
  const { channel } = conn;
  const { reader, writer } = channel;
  const { driver } = plain;
  if (writer.queuedBytes > 0) await writer.flush(true);
  if (!channel.state.acceptsWrites || channel.state.dropsInput) throw channel.error ?? closedError();
  const { bytesRead, bytesWritten } = driver;
  reader.checkAttached();
  reader.endViews();
  reader.cacheLines(undefined);
  const facts = await session.start(reader.take(reader.ring.length));
  const socket = new TlsSocket(driver, plain, facts, bytesRead, bytesWritten);
  return new BufDuplexer(socket, undefined, channel);
}

async function inNode(conn: BufDuplexer, policy: TlsPolicy): Promise<TlsConnection> {
  const { channel } = conn;
  const { settings } = channel;
  const plain = socketUnder(conn.inner);
  const verifier = new Verifier(policy);
  const driver = new NodeTlsDriver(channel, {
    isServer: policy.isServer,
    requireCloseNotify: policy.requireCloseNotify,
    socket: plain?.driver,
    open: (carrier) => openTlsSocket(carrier, verifier),
  });
  const facts = await driver.establish(() => acceptPeer(driver.tlsSocket, verifier));
  const secured = new BufDuplexer(new TlsSocket(driver, plain, facts), undefined, settings);
  stack(secured.channel, channel);
  return secured;
}

/** `secure`, for options that have been checked. */
export function secureWith(conn: BufDuplexer, policy: TlsPolicy, signal?: AbortSignal): Promise<TlsConnection> {
  const { inner } = conn;
  const channel = conn.usable();
  channel.checkUnshared();
  const session = NativeSession.on(channel.driver, policy);
  conn.setRole('moved');
  return superviseHandshake(channel, policy.handshakeTimeout, signal, () =>
    session !== undefined && inner instanceof Socket ? inAddon(conn, inner, session) : inNode(conn, policy),
  );
}

/**
 * Runs a TLS handshake over `conn`, as the client or with `isServer` as the server, and returns the encrypted
 * connection, which has the settings of `conn`. It may come at any point in the stream: output written before it goes
 * first, and buffered input is taken as the peer's handshake. I/O on `conn` is `ERR_MOVED` from then on, and closing
 * either closes both.
 *
 * Rejects with node:tls's code if the handshake or a certificate fails, with `ERR_UNEXPECTED_EOF` if the peer ends
 * first, and with `ETIMEDOUT` at `handshakeTimeout`. In those cases, and when cancelled, `conn` has been released. Bad
 * options leave it as it was, and so does `ERR_BUSY` while a read waits or a loan is out.
 */
export async function secure(conn: BufDuplexer, options: SecureOptions = {}): Promise<TlsConnection> {
  checkDuplexer(conn);
  checkOptions(options, secureRules);
  return secureWith(conn, new TlsPolicy(options, options.isServer === true, hostOf(conn)), options.signal);
}
