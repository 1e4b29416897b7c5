import { connect, listen, serve } from 'bufduplex';

import { LINUX_BUILD } from '../process/child';
import { afterTest } from '../support/cleanup';
import { until } from '../support/wait';
import { membersOf } from './declarations';
import { DONE, outcomeOf, WAITS } from './outcome';
import { enter, STATES } from './states';

/** Makes the calls in order. Each entry is a call and its expected outcome, and no member may be missing. */
async function expectTable(className, table) {
  expect(Object.keys(table)).toEqual(expect.arrayContaining(membersOf(className)));
  for (const [name, [call, expected]] of Object.entries(table)) {
    const { outcome } = await outcomeOf(async () => call(), { expected });
    expect({ [name]: outcome }).toEqual({ [name]: expected });
  }
}

const RELEASED = ['both ended', 'closed', 'aborted', 'reset'];

test.each(Object.keys(STATES))('every call on the socket of a duplexer when %s', async (state) => {
  const { conn, peer } = await enter(state);
  const socket = conn.inner;
  const released = RELEASED.includes(state);
  const set = released ? 'ERR_CLOSED' : 'Socket';
  await expectTable('Socket', {
    fd: [() => socket.fd === -1, released],
    localAddress: [() => socket.localAddress.port, peer.inner.remoteAddress.port],
    remoteAddress: [() => socket.remoteAddress.port, peer.inner.localAddress.port],
    proxyHeader: [() => socket.proxyHeader === undefined, true],
    bytesRead: [() => socket.bytesRead, 5],
    bytesWritten: [() => socket.bytesWritten > 0, ['writing', 'closing'].includes(state)],
    unref: [() => socket.unref(), 'Socket'],
    ref: [() => socket.ref(), 'Socket'],
    setNoDelay: [() => socket.setNoDelay(false), set],
    setKeepAlive: [() => socket.setKeepAlive(32_767_000), set],
    setUserTimeout: [() => socket.setUserTimeout(2 ** 31 - 1), released || LINUX_BUILD ? set : 'ENOTSUP'],
    setReceiveBufferSize: [() => socket.setReceiveBufferSize(1), set],
    setSendBufferSize: [() => socket.setSendBufferSize(2 ** 30), set],
    readInto: [() => socket.readInto(Buffer.alloc(1)), 'ERR_BUSY'],
    writeSome: [() => socket.writeSome([Buffer.alloc(1)]), 'ERR_BUSY'],
    end: [() => socket.end(), 'ERR_BUSY'],
    abort: [() => (socket.abort(), socket.fd), -1],
    close: [() => socket.close(), DONE],
    '[Symbol.asyncDispose]': [() => socket[Symbol.asyncDispose](), DONE],
  });
});

test.each(['open', 'closed'])('every call on a listener that is %s', async (state) => {
  const listener = await listen({ port: 0 });
  const { port } = listener.address;
  if (state === 'closed') await listener.close();
  const nothing = state === 'open' ? WAITS : null;
  await expectTable('Listener', {
    address: [() => listener.address.port, port],
    accept: [() => listener.accept(), nothing],
    '[Symbol.asyncIterator]': [async () => (await listener[Symbol.asyncIterator]().next()).value ?? null, nothing],
    'accept with bad options': [() => listener.accept({ limit: 1 }), 'ERR_INVALID_ARG_TYPE'],
    unref: [() => listener.unref(), 'Listener'],
    ref: [() => listener.ref(), 'Listener'],
    close: [() => listener.close(), DONE],
    '[Symbol.asyncDispose]': [() => listener[Symbol.asyncDispose](), DONE],
  });
});

test.each(['open', 'closing', 'closed'])('every call on a server that is %s', async (state) => {
  const server = await serve({ port: 0 }, (conn) => conn.read());
  const { port } = server.address;
  const client = await connect({ port });
  afterTest(() => client.abort());
  await until(() => server.connections === 1);
  if (state === 'closing') server.close({ grace: Infinity });
  if (state === 'closed') await server.close({ grace: 0 });
  const graces = [-1, NaN, 1.5, 2 ** 31].map((grace) => [
    `grace ${grace}`,
    [() => server.close({ grace }), 'ERR_OUT_OF_RANGE'],
  ]);
  await expectTable('Server', {
    ...Object.fromEntries(graces),
    address: [() => server.address.port, port],
    connections: [() => server.connections, state === 'closed' ? 0 : 1],
    unref: [() => server.unref(), 'Server'],
    ref: [() => server.ref(), 'Server'],
    '[Symbol.asyncDispose]': [() => server[Symbol.asyncDispose](), state === 'closed' ? DONE : WAITS],
    close: [() => server.close({ grace: 0 }), DONE],
  });
});
