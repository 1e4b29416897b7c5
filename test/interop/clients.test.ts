import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, chownSync, readdirSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { join } from 'node:path';

import { stats } from 'bufduplex';
import { createConnection } from 'bufduplex/node';
import { AbstractConnector, Redis } from 'ioredis';
import { Client } from 'pg';
import { Agent, fetch } from 'undici';

import { digest, listenOnNode } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { scratchDirectory } from '../support/peers';
import { until } from '../support/wait';

const identity = makeCertificate();
const host = '127.0.0.1';
const large = randomBytes(3 << 20);

function echo(request, response) {
  response.setHeader('version', request.httpVersion);
  request.pipe(response);
}

test.each([
  ['http', '1.1', () => http.createServer(echo)],
  ['https', '1.1', () => https.createServer(identity, echo)],
  ['https', '2.0', () => http2.createSecureServer(identity, echo)],
])("undici's fetch runs over %s with HTTP/%s", async (scheme, version, createServer) => {
  const url = `${scheme}://${host}:${await listenOnNode(createServer())}/`;
  const dispatcher = new Agent({
    allowH2: true,
    connections: 1,
    connect({ protocol, hostname, port }, callback) {
      const tls = protocol === 'https:' && { ALPNProtocols: ['h2', 'http/1.1'], ca: identity.cert };
      const fail = (error) => callback(error, null);
      const socket = createConnection({ host: hostname, port, tls }).once('error', fail);
      socket.once('connect', () => callback(null, socket.off('error', fail)));
    },
  });
  for (const body of [large, Buffer.from('small')]) {
    const response = await fetch(url, { dispatcher, method: 'POST', body });
    const echoed = Buffer.from(await response.arrayBuffer());
    expect([response.headers.get('version'), digest(echoed), stats().sockets]).toEqual([version, digest(body), 1]);
  }
  await dispatcher.close();
  await until(() => stats().sockets === 0);
});

async function freePort() {
  const server = net.createServer();
  const port = await listenOnNode(server);
  await once(server.close(), 'close');
  return port;
}

/** Starts a server for the test, and waits until it says that it is ready. */
async function startServer(command, args, options = {}) {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  const exited = once(child, 'close');
  afterTest(() => (child.kill('SIGINT'), exited));
  let log = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (log += chunk));
  await until(() => /ready to accept connections/i.test(log) || child.exitCode !== null);
  if (child.exitCode !== null) throw new Error(log);
}

async function startPostgres() {
  const bin = join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql').at(-1), 'bin');
  const cwd = scratchDirectory();
  // PostgreSQL refuses to run as root.
  const user = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : { uid: process.getuid(), gid: process.getgid() };
  const pem = join(cwd, 'server.pem');
  writeFileSync(pem, identity.key + identity.cert);
  chmodSync(pem, 0o600);
  for (const path of [cwd, pem]) chownSync(path, user.uid, user.gid);
  const options = { cwd, ...user, env: { LC_ALL: 'C' } };
  execFileSync(join(bin, 'initdb'), ['-D', 'data', '-U', 'test', '-A', 'trust', '--no-sync'], options);
  const port = await freePort();
  const settings = ['fsync=off', 'ssl=on', `ssl_cert_file=${pem}`, `ssl_key_file=${pem}`].flatMap((each) => [
    '-c',
    each,
  ]);
  await startServer(join(bin, 'postgres'), ['-D', 'data', '-h', host, '-p', `${port}`, '-k', '', ...settings], options);
  return port;
}

test('pg runs against PostgreSQL, with and without its own TLS', async () => {
  const port = await startPostgres();
  for (const ssl of [false, { ca: identity.cert }]) {
    const client = new Client({
      host,
      port,
      user: 'test',
      database: 'postgres',
      ssl,
      stream: () => createConnection(),
    });
    await client.connect();
    const query = 'SELECT $1::bytea AS bytes, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()';
    const [row] = (await client.query(query, [large])).rows;
    expect([digest(row.bytes), row.ssl, stats().sockets]).toEqual([digest(large), ssl !== false, 1]);
    await client.end();
    await until(() => stats().sockets === 0);
  }
});

test('ioredis runs against Redis, and reconnects', async () => {
  const port = await freePort();
  await startServer('redis-server', ['--bind', host, '--port', `${port}`, '--save', ''], { cwd: scratchDirectory() });
  class Connector extends AbstractConnector {
    constructor() {
      super(2000);
    }

    async connect() {
      return (this.stream = createConnection(port, host));
    }
  }
  const redis = new Redis({ Connector });
  afterTest(() => redis.disconnect());
  await redis.set('large', large);
  const counts = await Promise.all(Array.from({ length: 1000 }, () => redis.incr('count')));
  expect([counts.at(-1), stats().sockets]).toEqual([1000, 1]);
  await Promise.all([redis.client('KILL', 'SKIPME', 'no'), once(redis, 'reconnecting')]);
  expect(digest(await redis.getBuffer('large'))).toBe(digest(large));
  await redis.quit();
  await until(() => stats().sockets === 0);
});
