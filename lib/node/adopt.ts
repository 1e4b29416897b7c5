import { Socket as NetSocket } from 'node:net';
import type { Duplex } from 'node:stream';

import { handleOf } from '../backends/net/handle';
import { selectBackend } from '../backends/select';
import { abortable, Deferred, signalOf, waitRules, type WaitOptions } from '../cancel';
import { duplexerRules, type Settings } from '../core/settings';
import { closedError, codedError, ignore } from '../errors';
import { adoptDescriptor } from '../socket/adopt';
import { connectionRules, type ConnectionOptions } from '../socket/options';
import type { Connection } from '../socket/socket';
import { checkBytes, defined, mustBe, pick, type Rules } from '../validate';
import { SocketStream } from './socket-stream';
import { checkUndecoded } from './stream-transport';

/** Options of `adopt`. */
export interface AdoptOptions extends ConnectionOptions, WaitOptions {
  /** Bytes that were read from the socket already, as an `upgrade` or `connect` event gives them. They come first. */
  head?: Uint8Array | undefined;
}

const adoptRules: Rules<AdoptOptions> = { ...connectionRules, ...waitRules, head: checkBytes };

type Source = NetSocket | SocketStream;

function unadoptable(reason: string): Error {
  return codedError('ERR_NOT_ADOPTABLE', `The socket cannot be adopted: ${reason}`);
}

function checkAdoptable(socket: Source): void {
  if (
    'encrypted' in socket ||
    (socket instanceof SocketStream && socket._handle?.conn.inner !== socket._handle?.socket)
  ) {
    throw unadoptable('its bytes pass through TLS or another layer. Use fromNodeStream() instead');
  }
  if (socket.destroyed) throw closedError('The socket cannot be adopted: it is closed');
  if (socket.pending && !socket.connecting) throw unadoptable('it is not connected');
  checkUndecoded(socket);
}

function hasSettled(socket: Source): boolean {
  return !socket.connecting && (socket.writableEnded ? socket.writableFinished : socket.writableLength === 0);
}

/** Waits until the socket has connected and passed on the output it holds now. Meanwhile its input stays in it. */
async function settle(socket: Source, signal: AbortSignal | undefined): Promise<void> {
  const { readableFlowing, allowHalfOpen } = socket;
  const done = new Deferred<undefined>();
  const wake = (): void => done.resolve(undefined);
  if (readableFlowing === true) socket.pause();
  socket.allowHalfOpen = true;
  socket.on('error', done.reject).on('close', wake).on('finish', wake);
  // A failed write is followed by 'error' or 'close'.
  if (!socket.writableEnded) socket.write('', (error) => error ?? wake());
  while (socket.writableCorked > 0) socket.uncork();
  try {
    await abortable(done.promise, signal);
  } finally {
    socket.off('error', done.reject).off('close', wake).off('finish', wake);
    socket.allowHalfOpen = allowHalfOpen;
    // Input flows again only on a later tick, by when a socket that is adopted has been emptied.
    if (readableFlowing === true) socket.resume();
  }
}

/** Empties the stream's buffer, out of its listeners' sight. */
function takeBuffered(socket: Source): Buffer[] {
  socket.unpipe().removeAllListeners('data').pause();
  const chunks: Buffer[] = [];
  while (socket.readableLength > 0) chunks.push(socket.read(socket.readableLength) as Buffer);
  return chunks;
}

/** One synchronous step, so that Node can read nothing between the copy of the descriptor and its own close. */
function takeNetSocket(socket: NetSocket, options: ConnectionOptions): Connection {
  const handle = handleOf(socket);
  if (handle?.fd === undefined || handle.fd < 0) throw unadoptable('it has no descriptor');
  const conn = adoptDescriptor(handle.fd, options);
  conn.unread(Buffer.concat(takeBuffered(socket)));
  handle.readStop();
  if (socket.writableEnded) conn.end().catch(ignore);
  socket.destroy();
  return conn;
}

function takeStream(stream: SocketStream, options: ConnectionOptions): Connection {
  const buffered = Buffer.concat(takeBuffered(stream));
  const conn = stream._handle?.detach() as Connection;
  stream.destroy();
  conn.unread(buffered);
  reconfigure(conn, options);
  return conn;
}

function reconfigure({ channel, inner }: Connection, options: ConnectionOptions): void {
  channel.configure(defined(pick(options, duplexerRules)) as Partial<Settings>);
  if (channel.released) return;
  inner.ref();
  if (options.noDelay !== undefined) inner.setNoDelay(options.noDelay);
  if (options.keepAlive !== undefined) inner.setKeepAlive(options.keepAlive);
}

async function take(source: Source | number, options: ConnectionOptions, signal?: AbortSignal): Promise<Connection> {
  if (typeof source === 'number') return adoptDescriptor(source, options);
  if (!(source instanceof NetSocket || source instanceof SocketStream)) {
    throw mustBe('The socket', 'a net.Socket or a descriptor', source);
  }
  // Where there are no native sockets, that is the reason to give, and not what the runtime's sockets lack.
  selectBackend();
  checkAdoptable(source);
  while (!hasSettled(source)) {
    await settle(source, signal);
    checkAdoptable(source);
  }
  return source instanceof SocketStream ? takeStream(source, options) : takeNetSocket(source, options);
}

/**
 * Takes over a live socket, as in an `upgrade` or `connect` handler. Output written before the call leaves first. The
 * connection reads `head`, then what the socket had buffered, then the rest. The old socket object is destroyed, and
 * the peer notices nothing. It may be a `net.Socket`, or one that `attach`, `Agent` or `toNodeStream` made.
 *
 * A descriptor given by number is duplicated: the number stays yours to close, and nothing else may read from it.
 *
 * Rejects with `ERR_NOT_ADOPTABLE` for a TLS socket or one that is not connected, `ERR_CLOSED` for a closed one, and a
 * system error such as `ENOTSOCK` for a descriptor that is no connected stream socket. The socket is then left as it
 * was, and so it is if the call is cancelled while it waits for earlier output.
 */
export async function adopt(socket: NetSocket | Duplex | number, options?: AdoptOptions): Promise<Connection> {
  const signal = signalOf(options, adoptRules);
  // The caller may reuse its memory while the call waits.
  const head = Buffer.from(options?.head ?? []);
  const conn = await take(socket as Source | number, pick(options ?? {}, connectionRules), signal);
  conn.unread(head);
  return conn;
}
