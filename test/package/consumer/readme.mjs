// Runs the README's proxy and WebSocket server as they stand, but on free ports. The proxy reads key.pem and cert.pem,
// for localhost.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';

import { backend, connect } from 'bufduplex';
import WebSocket from 'ws';

const readme = readFileSync('node_modules/bufduplex/README.md', 'utf8');
const programs = [...readme.matchAll(/```ts\n(.*?)```/gs)].map(([, code]) => code);

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

const programWith = (marker) => programs.find((program) => program.includes(marker));

/** Starts a program, and returns its port. */
async function start(name, code, upstream) {
  const placeholder = net.createServer();
  const port = await listening(placeholder);
  await once(placeholder.close(), 'close');
  writeFileSync(
    `readme-${name}.mjs`,
    code.replace(/\b(8080|8443|3000)\b/g, (fixed) => (fixed === '3000' ? upstream : port)),
  );
  await import(`./readme-${name}.mjs`);
  return port;
}

async function checkTlsProxy() {
  const upstream = net.createServer((socket) => socket.pipe(socket));
  const port = await start('tls-proxy', programWith('await relay('), await listening(upstream));
  const conn = await connect({ port, tls: { ca: readFileSync('cert.pem'), servername: 'localhost' } });
  const sent = randomBytes(1 << 20);
  const [received] = await Promise.all([conn.readExact(sent.length), conn.write(sent)]);
  assert(received.equals(sent), 'The bytes came back changed');
  await conn.close();
}

/** The same proxy without its TLS, which on Bun has no half-close. */
async function checkPlainProxy() {
  // It answers only after the client's end, so a half-close has to pass.
  const upstream = net.createServer({ allowHalfOpen: true }, (socket) => {
    const chunks = [];
    socket.on('data', (chunk) => chunks.push(chunk)).on('end', () => socket.end(Buffer.concat(chunks)));
  });
  const port = await start('proxy', programWith('await relay(').replace(', tls }', ' }'), await listening(upstream));
  for (const size of [1, 100_000, 8 << 20]) {
    const sent = randomBytes(size);
    const received = await buffer(net.connect({ host: '127.0.0.1', port, allowHalfOpen: true }).end(sent));
    assert(received.equals(sent), `${received.length} of ${size} bytes came back`);
  }
}

async function checkWebSocket() {
  const client = new WebSocket(`ws://127.0.0.1:${await start('websocket', programWith('new WebSocketServer('))}`);
  await once(client, 'open');
  for (const sent of ['text', randomBytes(1 << 20)]) {
    client.send(sent);
    const [received] = await once(client, 'message');
    assert(Buffer.from(received).equals(Buffer.from(sent)), 'The message came back changed');
  }
  client.close(1000);
  assert.equal((await once(client, 'close'))[0], 1000);
}

setTimeout(() => assert.fail('A program hangs'), 120_000);
await checkTlsProxy();
await checkPlainProxy();
await checkWebSocket();
console.log(JSON.stringify({ backend: backend() }));
process.exit(0);
