import { secure, TlsContext } from 'bufduplex';

import { sockets } from '../conformance/pairs';
import { describeConformance } from '../conformance/suite';
import { identity, trust } from './support';

const context = new TlsContext({ ...identity, ...trust });

// test/node/conformance.test.ts does the same for the driver of node:tls, which `secure` shares with `startTls`.
describeConformance('TLS in the addon', async (options) => {
  const plain = await sockets(options);
  const [conn, peer] = await Promise.all([
    secure(plain.conn, { context }),
    secure(plain.peer, { context, isServer: true }),
  ]);
  return { ...plain, conn, peer };
});
