import { createSecureContext } from 'node:tls';

import { fromNodeStream, startTls, toNodeStream } from 'bufduplex/node';

import { layered, sockets } from '../conformance/pairs';
import { describeConformance } from '../conformance/suite';
import { makeCertificate } from '../support/certificate';

const identity = makeCertificate();
const secureContext = createSecureContext({ ...identity, ca: identity.cert });

describeConformance('TLS', async (options) => {
  const plain = await sockets();
  const [conn, peer] = await Promise.all([
    startTls(plain.conn, { secureContext, ...options }),
    startTls(plain.peer, { secureContext, isServer: true }),
  ]);
  return { ...plain, conn, peer };
});

// A stream's close event does not wait long for the descriptor, so on a busy machine the release can come later.
describeConformance(
  'fromNodeStream',
  layered((conn) => fromNodeStream(toNodeStream(conn))),
  { releasesAtOnce: false },
);
