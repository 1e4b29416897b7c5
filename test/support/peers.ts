import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';

import { connect, listen } from 'bufduplex';

import { afterTest } from './cleanup';

export const ROOT = resolve(__dirname, '../..');

/** A directory that is removed after the test. */
export function scratchDirectory() {
  const path = mkdtempSync(join(tmpdir(), 'bufduplex-'));
  afterTest(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

/** The path of a file with this content, which is removed after the test. */
export function scratchFile(content) {
  const path = join(scratchDirectory(), 'file');
  writeFileSync(path, content);
  return path;
}

/** Two of our connections, joined over TCP or through the Unix socket at `path`. */
export async function connectedPair(options = {}, path = undefined) {
  const listener = await listen({ ...(path ? { path } : { port: 0 }), ...options });
  const pair = await Promise.all([connect({ ...listener.address, ...options }), listener.accept()]);
  await listener.close();
  afterTest(() => pair.forEach((conn) => conn.abort()));
  return pair;
}

/** One of our connections, and the node:net socket at its other end, which never ends by itself. */
export async function withNodePeer(options = {}) {
  const server = net.createServer({ allowHalfOpen: true }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const [conn, [peer]] = await Promise.all([
    connect({ host: '127.0.0.1', port: server.address().port, ...options }),
    once(server, 'connection'),
  ]);
  server.close();
  peer.on('error', () => {});
  afterTest(() => {
    conn.abort();
    peer.destroy();
  });
  return [conn, peer];
}

/** All that a Node stream gives, and the error that stopped it, if any. */
export function drain(stream) {
  return new Promise((done) => {
    const chunks = [];
    const finish = (error) => done({ bytes: Buffer.concat(chunks), error });
    stream.on('data', (chunk) => chunks.push(chunk));
    stream.once('end', finish).once('error', finish);
  });
}

/**
 * Starts Node in the project's root, where `require('bufduplex')` finds the built library. It is killed after the
 * test. `line()` gives its next line of output; `exited` its code, signal and standard error.
 */
export function startNode(args, { maxDescriptors = undefined, env = {} } = {}) {
  const node = [process.execPath, ...args];
  const [command, ...rest] = maxDescriptors
    ? ['sh', '-c', `ulimit -n ${maxDescriptors} && exec "$@"`, 'sh', ...node]
    : node;
  const child = spawn(command, rest, { cwd: ROOT, env: { ...process.env, ...env } });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  let stderr = '';
  child.stderr.on('data', (chunk) => (stderr += chunk));
  const exited = once(child, 'close').then(([code, signal]) => ({ code, signal, stderr }));
  afterTest(async () => {
    child.kill('SIGKILL');
    await exited;
  });
  async function line() {
    const { value, done } = await lines.next();
    if (done) throw new Error(`The child ended: ${JSON.stringify(await exited)}`);
    return value;
  }
  return { child, line, exited };
}
