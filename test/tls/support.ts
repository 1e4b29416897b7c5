import { once } from 'node:events';
import tls from 'node:tls';

import { connect, secure, serve } from 'bufduplex';

import { NodeTlsDriver } from '../../lib/tls/node-driver';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { connectedPair } from '../support/peers';

export const identity = makeCertificate();
export const trust = { ca: identity.cert };

/** Runs `define` for TLS in the addon, and again for the same API on node:tls. */
export function describeEngines(define) {
  describe.each(['addon', 'node'])('TLS in %s', (engine) => {
    beforeEach(() => void (process.env.BUFDUPLEX_TLS = engine));
    afterAll(() => delete process.env.BUFDUPLEX_TLS);
    define(engine);
  });
}

export function engineOf(conn) {
  return conn.channel.driver instanceof NodeTlsDriver ? 'node' : 'addon';
}

/** A client and a server of ours, joined over TCP. */
export async function securePair(client = {}, server = {}, options = {}) {
  const plain = await connectedPair(options);
  return Promise.all([
    secure(plain[0], { ...trust, ...client }),
    secure(plain[1], { ...identity, ...server, isServer: true }),
  ]);
}

/** A server of ours. `errors` collects what its `onError` is given. */
export async function serveTls(options, handler, more = {}) {
  const errors = [];
  const server = await serve({ port: 0, tls: options, onError: (error) => errors.push(error), ...more }, handler);
  afterTest(() => server.close({ grace: 0 }));
  return Object.assign(server, { errors });
}

/** The address of a node:tls server. */
export async function serveOnNode(options, handler) {
  const sockets = [];
  const server = tls.createServer({ allowHalfOpen: true, ...options }, (socket) =>
    handler(socket.on('error', () => {})),
  );
  server.on('connection', (socket) => sockets.push(socket));
  afterTest(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { host: '127.0.0.1', port: server.address().port };
}

export function dialOnNode(address, options = {}) {
  const socket = tls.connect({ ...address, ...trust, ...options }).on('error', () => {});
  afterTest(() => socket.destroy());
  return socket;
}

export async function dial(address, options = {}) {
  const conn = await connect({ ...address, tls: options });
  afterTest(() => conn.abort());
  return conn;
}

/** What our client and node:tls's each make of a server: 'accepted', or the code of the refusal. */
export async function verdictsOn(address, options) {
  const ours = await connect({ ...address, tls: options }).then(
    (conn) => (conn.abort(), 'accepted'),
    (error) => error.code,
  );
  const socket = tls.connect({ ...address, ...options });
  const node = await once(socket, 'secureConnect').then(
    () => 'accepted',
    (error) => error.code,
  );
  socket.destroy();
  return { ours, node };
}
