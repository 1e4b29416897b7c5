import { join } from 'node:path';

import { backend, BufDuplexer, connect, listen, socketPair, stats } from 'bufduplex';

import { describeConformance } from '../conformance/suite';
import { noise } from '../conformance/support';
import { trackSocket } from '../support/descriptors';
import { scratchDirectory } from '../support/peers';

process.env.BUFDUPLEX_BACKEND = 'node';

async function sockets(options, address = { port: 0 }) {
  expect(backend()).toBe('node');
  await using listener = await listen(address);
  const conn = await connect({ ...listener.address, ...options });
  const isHeld = trackSocket(conn);
  return { conn, peer: await listener.accept(), isReleased: () => !isHeld() };
}

// node:net cannot make the kernel's buffers small.
describeConformance('TCP over node:net', sockets, { flood: noise(16 << 20) });

describeConformance(
  'a Unix socket over node:net',
  (options) => sockets(options, { path: join(scratchDirectory(), 'socket') }),
  { resets: false },
);

describeConformance('a socket pair over node:net', (options) => {
  const [near, peer] = socketPair();
  const conn = new BufDuplexer(near.intoParts().inner, options);
  return { conn, peer, isReleased: () => !conn.inner.driver.isOpen };
});

afterAll(() => expect(stats()).toMatchObject({ sockets: 0, listeners: 0 }));
