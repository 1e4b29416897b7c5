import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';

import { BufDuplexer, connect, memoryPair, serve } from 'bufduplex';
import { HttpConnection, httpHandler, reverseProxy } from 'bufduplex/http';

import { afterTest } from '../support/cleanup';
import { connectedPair } from '../support/peers';

export const get = (target = '/', fields = '') => `GET ${target} HTTP/1.1\r\nHost: a\r\n${fields}\r\n`;
export const post = (fields, body = '') => `POST / HTTP/1.1\r\nHost: a\r\n${fields}\r\n\r\n${body}`;
export const ok = (body = '') => `HTTP/1.1 200 OK\r\nContent-Length: ${body.length}\r\n\r\n${body}`;

export function latch() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

export async function* endless() {
  for (const piece = Buffer.alloc(1 << 16); ;) yield piece;
}

export async function readHead(conn) {
  return (await conn.readUntil('\r\n\r\n'))?.toString('latin1');
}

/** All that a peer sends until it ends, without the Date fields. */
export async function transcript(conn) {
  return (await conn.readToEnd()).toString('latin1').replace(/^Date: .*\r\n/gm, '');
}

export function inMemory(options = {}) {
  const pair = memoryPair().map((transport) => new BufDuplexer(transport, options));
  afterTest(() => pair.forEach((conn) => conn.abort()));
  return pair;
}

/** Our server on a loopback port. `errors` collects what its handler passes on. */
export async function startServer(handler, { tls = undefined, ...options } = {}) {
  const errors = [];
  const server = await serve({ port: 0, tls, onError: (error) => errors.push(error) }, httpHandler(handler, options));
  afterTest(() => server.close({ grace: 1 }));
  const { address } = server;
  return { server, address, errors, url: `${tls ? 'https' : 'http'}://127.0.0.1:${address.port}` };
}

/** Our reverse proxy on a loopback port. `failures` collects what it reports of its upstream. */
export async function startProxy(upstream, options = {}, serverOptions = {}) {
  const failures = [];
  const proxy = reverseProxy({ upstream, onError: (error) => failures.push(error), ...options });
  afterTest(() => proxy.close({ signal: AbortSignal.abort() }).catch(() => {}));
  return { ...(await startServer(proxy, serverOptions)), failures, proxy };
}

/** A server that a test plays by hand: `script` gets each connection and the first head that came on it. */
export async function startScripted(script) {
  const server = await serve({ port: 0, onError() {} }, async (conn) => script(conn, await readHead(conn)));
  afterTest(() => server.close({ grace: 0 }));
  return { server, address: server.address, url: `http://127.0.0.1:${server.address.port}` };
}

export async function dial(address) {
  const conn = await connect(address);
  afterTest(() => conn.abort());
  return conn;
}

/** A node:http server on a loopback port. `sockets` are all that it has accepted. */
export async function startNodeServer(listener = undefined, tls = undefined) {
  const server = (tls ? https.createServer(tls, listener) : http.createServer(listener)).listen(0, '127.0.0.1');
  server.keepAliveTimeout = 0;
  const sockets = [];
  server.on('connection', (socket) => sockets.push(socket));
  afterTest(() => {
    server.close();
    sockets.forEach((socket) => socket.destroy());
  });
  await once(server, 'listening');
  const { port } = server.address();
  return {
    server,
    sockets,
    address: { host: '127.0.0.1', port },
    url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}`,
  };
}

export async function clientOf({ address }, options = {}) {
  return new HttpConnection(await dial(address), { host: 'a', ...options });
}

/** Our client over TCP, and the other end for a test to play the server on. */
export async function scriptedClient(options = {}) {
  const [conn, peer] = await connectedPair();
  return { client: new HttpConnection(conn, { host: 'a', ...options }), conn, peer };
}

export function headWith(fields) {
  const lines = Object.entries(fields).map(([name, value]) => `${name}: ${value}\r\n`);
  return `HTTP/1.1 200 OK\r\n${lines.join('')}\r\n`;
}

/** The body of a response with these fields and bytes, which ends with its connection unless they say otherwise. */
export async function bodyOf(fields, bytes, options = {}, duplexerOptions = {}) {
  const [conn, peer] = inMemory(duplexerOptions);
  void peer.write([headWith(fields), bytes]);
  peer.end().catch(() => {});
  return (await new HttpConnection(conn, { host: 'a', ...options }).request()).body;
}
