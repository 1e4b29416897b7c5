import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

import { attach } from 'bufduplex/node';

import { afterTest } from '../support/cleanup';
import { drain, startNode } from '../support/peers';
import { isPending } from '../support/wait';

/** Compares large buffers without printing them. */
export function digest(bytes) {
  return `${bytes.length} bytes, ${createHash('sha1').update(bytes).digest('hex')}`;
}

/** Unlike `once`, this does not reject on 'error'. */
export function event(emitter, name) {
  return new Promise((resolve) => emitter.once(name, resolve));
}

/** Starts one of Node's servers on loopback in Node's own way, and returns its port. */
export async function listenOnNode(server) {
  const sockets = [];
  server.on('connection', (socket) => sockets.push(socket.on('error', () => {})));
  afterTest(() => {
    server.close();
    sockets.forEach((socket) => socket.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

/** A connected node:net client that never ends by itself. */
export async function dial(address) {
  const socket = net.connect({ host: '127.0.0.1', ...address, allowHalfOpen: true }).on('error', () => {});
  afterTest(() => socket.destroy());
  await once(socket, 'connect');
  return socket;
}

/** Two node:net sockets, joined over TCP. */
export async function netPair(options = {}) {
  const server = net.createServer({ allowHalfOpen: true, ...options });
  const port = await listenOnNode(server);
  const [[accepted], client] = await Promise.all([once(server, 'connection'), dial({ port })]);
  server.close();
  return [accepted, client];
}

/** A loopback port on which nothing listens: it is the local port of a connection that lasts for the test. */
export async function refusingPort() {
  const [, client] = await netPair();
  return client.localPort;
}

/** Starts a compiled example and waits until it prints its address. */
export async function startExample(name, args, options = undefined) {
  const example = startNode([`out/${name}.js`, ...args], options);
  const banner = await example.line();
  return { ...example, banner, port: Number(/:(\d+)/.exec(banner)?.[1]) };
}

/** Runs a program to its end. */
export async function run(command, args, options = {}) {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  afterTest(() => child.kill('SIGKILL'));
  const [stdout, stderr, [code]] = await Promise.all([drain(child.stdout), drain(child.stderr), once(child, 'close')]);
  return { code, stdout: stdout.bytes, stderr: String(stderr.bytes) };
}

/** Writes until the stream stalls, and returns the count of bytes whose write callback has run. */
export async function fill(stream) {
  const chunk = Buffer.alloc(32 << 10);
  let completed = 0;
  for (;;) {
    const written = new Promise((resolve) => stream.write(chunk, resolve));
    // The second look lets the kernel finish growing its buffers.
    if ((await isPending(written)) && (await sleep(50).then(() => isPending(written)))) return completed;
    completed += chunk.length;
  }
}

/** Attaches one of Node's servers until the test ends, and returns our server. */
export async function attached(server, options = { port: 0 }) {
  const ours = await attach(server, options);
  afterTest(() => ours.close({ grace: 0 }));
  return ours;
}

/** One request through node:http or node:https. */
export async function fetchWith(client, options, body = undefined) {
  const request = client.request(options).end(body);
  const [response] = await once(request, 'response');
  const { socket } = response;
  return { request, socket, localPort: socket.localPort, status: response.statusCode, body: await buffer(response) };
}

/** Starts the primary of programs/cluster.js. Its workers end when it does. */
export async function startCluster(policy, flags) {
  const env = { NODE_CLUSTER_SCHED_POLICY: policy, PORT: '0' };
  const { child, line, exited } = startNode([...flags, 'test/node/programs/cluster.js'], { env });
  const restart = () => (child.stdin.write('restart\n'), line());
  const stop = () => (child.stdin.end(), exited);
  return { port: Number(await line()), restart, stop };
}
