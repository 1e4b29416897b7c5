import { secure } from 'bufduplex';

import { makeCertificate } from '../support/certificate';
import { inMemory, KINDS, sockets } from './pairs';

const credentials = makeCertificate();

const overTls = (open) => async (options) => {
  const plain = await open(options);
  const [conn, peer] = await Promise.all([
    secure(plain.conn, { ca: credentials.cert, servername: 'localhost' }),
    secure(plain.peer, { ...credentials, isServer: true }),
  ]);
  return { ...plain, conn, peer };
};

/** Over a native socket TLS runs in the addon, and over anything else in node:tls. */
export const EVERY_KIND = { ...KINDS, TLS: overTls(sockets), 'TLS in memory': overTls(inMemory) };
