import tls from 'node:tls';

import { startTls } from 'bufduplex/node';

import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { trackSocket } from '../support/descriptors';
import { connectedPair } from '../support/peers';

export const identity = makeCertificate();
export const stranger = makeCertificate('DNS:elsewhere.test');
export const asServer = { isServer: true, ...identity };
export const asClient = { ca: identity.cert };

export function nodeTls(socket, options) {
  const secure = options.isServer ? new tls.TLSSocket(socket, options) : tls.connect({ socket, ...options });
  afterTest(() => secure.destroy());
  return secure.on('error', () => {});
}

/** Both handshakes' outcomes, and whether either descriptor is left. */
export async function shakeHands(clientOptions, serverOptions) {
  const pair = await connectedPair();
  const tracks = pair.map(trackSocket);
  const [client, server] = await Promise.allSettled([
    startTls(pair[0], clientOptions),
    startTls(pair[1], serverOptions),
  ]);
  return { client, server, held: tracks.map((held) => held()) };
}
