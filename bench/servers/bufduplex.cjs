// The servers under test: the public API with default options, written as a user would write them.
const { connect, RateLimit, relay, serve } = require('bufduplex');
const { address, download, greeting, identity, launch, upstream } = require('./launch.cjs');

/** More than the window that a peer offers at first. */
const tooMuchToTake = Buffer.alloc(160 << 10);

async function echo(conn) {
  for (let view; (view = await conn.fillBuf()).length > 0; conn.consume(view.length)) await conn.write(view);
}

async function echoLines(conn) {
  for (let line; (line = await conn.readLine()) !== null;) await conn.write(`${line}\n`);
}

async function forward(conn) {
  await relay(conn, await connect(upstream));
}

let sharedLimit;

/** The first line gives the kind of limit, and the rate. */
async function forwardLimited(conn) {
  const [kind, rate] = (await conn.readLine()).split(' ');
  sharedLimit ??= new RateLimit(Number(rate));
  await relay(conn, await connect(upstream), { rateLimit: { own: Number(rate), shared: sharedLimit }[kind] });
}

function serveFile({ path, head }) {
  return serve(address, async (conn) => {
    while ((await conn.skipUntil('\r\n\r\n')) > 0) {
      await conn.write(head);
      await conn.sendFile(path);
    }
  });
}

async function pump(from, to) {
  for (let view; (view = await from.fillBuf()).length > 0; from.consume(view.length)) {
    (await to.reserve(view.length)).set(view);
    to.commit(view.length);
  }
  await to.end();
}

async function forwardThroughBuffers(conn) {
  const far = await connect(upstream);
  try {
    await Promise.all([pump(conn, far), pump(far, conn)]);
  } finally {
    await far.close();
  }
}

function serveThroughStartTls(handler) {
  const { startTls } = require('bufduplex/node');
  const secureContext = require('node:tls').createSecureContext(identity());
  return serve(address, async (plain) => handler(await startTls(plain, { isServer: true, secureContext })));
}

function proxyHttp() {
  const { httpHandler, reverseProxy } = require('bufduplex/http');
  return serve(address, httpHandler(reverseProxy({ upstream: `http://${upstream.host}:${upstream.port}` })));
}

function greet() {
  return { status: 200, headers: { 'Content-Type': 'text/plain' }, body: greeting };
}

// A server loads only the modules that it uses, so that the others do not weigh on its heap.
launch({
  echo: () => serve(address, echo),
  lines: () => serve(address, echoLines),
  relay: () => serve(address, forward),
  limited: () => serve(address, forwardLimited),
  file: () => serveFile(download()),
  buffers: () => serve(address, forwardThroughBuffers),
  websocket: () => require('bufduplex/node').attach(require('./websocket.cjs').createWebSocketEcho(), address),
  broadcast: () => require('bufduplex/node').attach(require('./websocket.cjs').createWebSocketBroadcast(), address),
  'tls-echo': () => serve({ ...address, tls: identity() }, echo),
  'tls-relay': () => serve({ ...address, tls: identity() }, forward),
  'tls-websocket': () =>
    require('bufduplex/node').attach(require('./websocket.cjs').createWebSocketEcho(), { ...address, tls: identity() }),
  'starttls-echo': () => serveThroughStartTls(echo),
  'starttls-relay': () => serveThroughStartTls(forward),
  closing: () => serve(address, (conn) => conn.write(tooMuchToTake)),
  unread: () => serve(address, (conn) => conn.closed),
  http: () => serve(address, require('bufduplex/http').httpHandler(greet)),
  'http-proxy': proxyHttp,
});
