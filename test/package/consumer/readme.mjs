// Runs the README's proxy and WebSocket server as they stand, but on free ports, and talks to them over node:net.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';

import { backend } from 'bufduplex';
import WebSocket from 'ws';

const readme = readFileSync('node_modules/bufduplex/README.md', 'utf8');
const programs = [...readme.matchAll(/```ts\n(.*?)```/gs)].map(([, code]) => code);

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

/** Starts the program that has `marker` in it, and returns its port. */
async function start(name, marker, upstream) {
  const placeholder = net.createServer();
  const port = await listening(placeholder);
  await once(placeholder.close(), 'close');
  const code = programs.find((program) => program.includes(marker));
  writeFileSync(
    `readme-${name}.mjs`,
    code.replace(/\b(8080|3000)\b/g, (fixed) => (fixed === '8080' ? port : upstream)),
  );
  await import(`./readme-${name}.mjs`);
  return port;
}

async function checkProxy() {
  // It answers only after the client's end, so a half-close has to pass.
  const upstream = net.createServer({ allowHalfOpen: true }, (socket) => {
    const chunks = [];
    socket.on('data', (chunk) => chunks.push(chunk)).on('end', () => socket.end(Buffer.concat(chunks)));
  });
  const port = await start('proxy', 'await relay(', await listening(upstream));
  for (const size of [1, 100_000, 8 << 20]) {
    const sent = randomBytes(size);
    const received = await buffer(net.connect({ host: '127.0.0.1', port, allowHalfOpen: true }).end(sent));
    assert(received.equals(sent), `${received.length} of ${size} bytes came back`);
  }
}

async function checkWebSocket() {
  const client = new WebSocket(`ws://127.0.0.1:${await start('websocket', 'new WebSocketServer(')}`);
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
await checkProxy();
await checkWebSocket();
console.log(JSON.stringify({ backend: backend() }));
process.exit(0);
