import { relay, socketPair } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { connectedPair } from '../support/peers';
import { until } from '../support/wait';

export const INPUT = 'ab\ncd';
const ignore = () => {};

/** More than the kernel will hold for a peer that does not read. */
export const FLOOD = Buffer.alloc(32 << 20);

/** The ways to hold a connection. Each gives the handle that reads and the one that writes. */
export const HOLDERS = {
  duplexer: async (conn) => [conn, conn],
  halves: async (conn) => conn.split(),
  loans: async (conn) => [await conn.lend(), await conn.lendWriter()],
};

/** How to reach each state from an open connection on which INPUT is buffered. */
export const STATES = {
  open() {},
  empty: ({ reader }) => reader.consume(INPUT.length),
  reading: ({ reader }) => void reader.readToEnd().catch(ignore),
  writing: ({ writer }) => void writer.write(FLOOD),
  async moved({ conn, reader, writer }) {
    if (reader === conn) conn.split();
    else if (reader.reunite) reader.reunite(writer);
    else await Promise.all([reader.finish(), writer.finish()]);
  },
  relayed({ conn }) {
    const [near, far] = socketPair();
    afterTest(() => far.abort());
    relay(conn, near).catch(ignore);
  },
  'input lent': ({ reader }) => reader.lend(),
  'output lent': ({ writer }) => (writer.lendWriter ? writer.lendWriter() : writer.lend()),
  'output ended': ({ writer }) => writer.end(),
  'input shut down': ({ reader }) => reader.shutdown('read'),
  async 'peer ended'({ reader, peer }) {
    await peer.end();
    await reader.peek(INPUT.length + 1);
  },
  async 'both ended'({ conn, writer, peer }) {
    await Promise.all([peer.end(), writer.end(), conn.closed]);
  },
  closing({ conn, writer }) {
    writer.write(FLOOD);
    conn.close().catch(ignore);
  },
  closed: ({ conn }) => conn.close(),
  aborted: ({ conn }) => conn.abort(),
  async reset({ conn, peer }) {
    peer.abort();
    await until(() => conn.inner.fd === -1);
  },
};

const OUT_OF_REACH = { duplexer: [], halves: ['relayed'], loans: ['relayed', 'input lent', 'output lent'] };

export function statesOf(holder) {
  return Object.keys(STATES).filter((state) => !OUT_OF_REACH[holder].includes(state));
}

export async function enter(state, holder = 'duplexer', open = connectedPair) {
  const [conn, peer] = await open();
  await peer.write(INPUT);
  await conn.peek(INPUT.length);
  const [reader, writer] = await HOLDERS[holder](conn);
  const handles = { conn, peer, reader, writer };
  await STATES[state](handles);
  return handles;
}
