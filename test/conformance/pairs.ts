import {
  BufDuplexer,
  connect,
  framed,
  fromMessages,
  fromWebStreams,
  lengthPrefixedCodec,
  listen,
  memoryPair,
  toWebStreams,
} from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { until } from '../support/wait';

// Factories for `describeConformance`.

/** Left to itself the kernel buffers many megabytes, and filling them in test after test is slow. */
function withSmallBuffers(conn) {
  conn.inner.setSendBufferSize(128 << 10).setReceiveBufferSize(128 << 10);
  return conn;
}

export async function sockets(options = {}, address = { port: 0 }) {
  await using listener = await listen(address);
  const conn = withSmallBuffers(await connect({ ...listener.address, ...options }));
  const isHeld = trackSocket(conn);
  return { conn, peer: withSmallBuffers(await listener.accept()), isReleased: () => !isHeld() };
}

export function inMemory(options = {}) {
  const [near, far] = memoryPair();
  const spies = ['close', 'abort'].map((method) => jest.spyOn(near, method));
  const isReleased = () => spies.some((spy) => spy.mock.calls.length > 0);
  return { conn: new BufDuplexer(near, options), peer: new BufDuplexer(far), isReleased };
}

export function overMessages(conn) {
  const messages = framed(conn, lengthPrefixedCodec({ limit: Infinity }));
  // `send` alone would resolve with the message still in the ring.
  const send = (message) => messages.send(message).then(() => messages.flush());
  return fromMessages(messages, Object.assign(Object.create(messages), { send }));
}

export const overWebStreams = (conn) => fromWebStreams(toWebStreams(conn));

/** A pair whose two sides each have `transportOf(socket)` between them and TCP. */
export const layered = (transportOf) => async (options) => {
  const { conn, peer, isReleased } = await sockets();
  return { conn: new BufDuplexer(transportOf(conn), options), peer: new BufDuplexer(transportOf(peer)), isReleased };
};

/** One factory for each kind of connection that can pass a reset on. */
export const KINDS = {
  TCP: sockets,
  memory: inMemory,
  messages: layered(overMessages),
  'web streams': layered(overWebStreams),
};

/** Opens a pair that is aborted after the test. */
export async function opened(connect, options = {}) {
  const pair = await connect(options);
  afterTest(() => [pair.conn, pair.peer].forEach((side) => side.abort()));
  return pair;
}

/** Two opened pairs, for a relay or a copy between `a` and `b`: client - a ... b - origin. */
export async function chain(connectNear = sockets, connectFar = connectNear) {
  const [near, far] = [await opened(connectNear), await opened(connectFar)];
  const expectReleased = () => until(() => near.isReleased() && far.isReleased());
  return { client: near.peer, a: near.conn, b: far.conn, origin: far.peer, expectReleased };
}
