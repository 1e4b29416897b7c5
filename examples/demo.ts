// An origin, a proxy and their clients, all on loopback. It fails if a byte is wrong or a descriptor is left.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';

import {
  connect,
  copy,
  relay,
  serve,
  TlsContext,
  type Address,
  type CodedError,
  type Connection,
  type ConnectOptions,
  type Server,
  type TlsOptions,
} from 'bufduplex';

import { makeCertificate } from './certificate';
import { showWebSocketRound } from './websocket-round';

const STREAMS = 8;
const STREAM_BYTES = 128 << 20;
const CONNECTIONS = 2000;
const TLS_CONNECTIONS = 400;
const AT_A_TIME = 100;
const SILENCE_ALLOWED = 100;

/** Its length is prime, so no lost or repeated buffer can line up with it. */
const pattern = randomBytes(1_000_003);

let peak = 0;

function countDescriptors(): number {
  const count = readdirSync('/dev/fd').length;
  peak = Math.max(peak, count);
  return count;
}

function startProxy(origin: Address, idleTimeout: number, tls: TlsOptions | undefined): Promise<Server> {
  return serve({ port: 0, tls }, async (client) => {
    await using upstream = await connect(origin);
    await relay(client, upstream, { idleTimeout });
  });
}

async function upload(conn: Connection): Promise<void> {
  for (let left = STREAM_BYTES; left > 0; left -= pattern.length) await conn.write(pattern.subarray(0, left));
  countDescriptors();
  await conn.end();
}

async function verifyEcho(conn: Connection): Promise<void> {
  let received = 0;
  for (let view; (view = await conn.fillBuf()).length > 0;) {
    const expected = pattern.subarray(received % pattern.length).subarray(0, view.length);
    assert(expected.equals(view.subarray(0, expected.length)), `wrong bytes after ${received}`);
    conn.consume(expected.length);
    received += expected.length;
  }
  assert.equal(received, STREAM_BYTES);
}

async function moveBulk(proxy: ConnectOptions, streams: number): Promise<void> {
  const start = performance.now();
  const stream = async (): Promise<void> => {
    await using conn = await connect(proxy);
    await Promise.all([upload(conn), verifyEcho(conn)]);
  };
  await Promise.all(Array.from({ length: streams }, stream));
  const mebibytes = (streams * STREAM_BYTES) / 2 ** 20;
  const rate = mebibytes / ((performance.now() - start) / 1000);
  console.log(`Moved ${mebibytes} MiB through the proxy and back, verified, at ${rate.toFixed(0)} MiB/s each way`);
}

async function greet(proxy: ConnectOptions): Promise<Connection> {
  const conn = await connect(proxy);
  await conn.write('hello\n');
  assert.equal(await conn.readLine(), 'hello');
  return conn;
}

async function endInEveryWay(
  proxy: ConnectOptions,
  impatientProxy: ConnectOptions,
  connections: number,
): Promise<void> {
  const endings: Record<string, () => Promise<void>> = {
    close: async () => (await greet(proxy)).close(),
    'half-close': async () => {
      await using conn = await greet(proxy);
      await conn.write('last words');
      await conn.end();
      assert.equal(String(await conn.readToEnd()), 'last words');
    },
    reset: async () => (await greet(proxy)).abort(),
    silence: async () => {
      const conn = await connect(impatientProxy);
      assert.equal(((await conn.closed) as CodedError).code, 'ECONNRESET');
    },
  };
  const ways = Object.values(endings);
  let opened = 0;
  const client = async (): Promise<void> => {
    while (opened < connections) {
      if (opened % 25 === 0) countDescriptors();
      await ways[opened++ % ways.length]?.();
    }
  };
  await Promise.all(Array.from({ length: AT_A_TIME }, client));
  console.log(`Opened ${opened} connections, ${AT_A_TIME} at a time, ended by ${Object.keys(endings).join(', ')}`);
}

async function showRound(title: string, streams: number, connections: number, tls?: TlsOptions): Promise<void> {
  // Node opens descriptors of its own on the first output.
  console.log(title);
  peak = 0;
  const before = countDescriptors();
  {
    await using origin = await serve({ port: 0 }, (conn) => copy(conn, conn));
    await using proxy = await startProxy(origin.address, 0, tls);
    await using impatientProxy = await startProxy(origin.address, SILENCE_ALLOWED, tls);
    await moveBulk({ ...proxy.address, tls }, streams);
    await endInEveryWay({ ...proxy.address, tls }, { ...impatientProxy.address, tls }, connections);
  }
  const after = countDescriptors();
  console.log(`Descriptors: ${before} before, ${peak} at the peak, ${after} after`);
  assert.equal(after, before, 'a descriptor leaked');
}

async function main(): Promise<void> {
  await showRound('An origin, a proxy built on relay(), and their clients', STREAMS, CONNECTIONS);
  const identity = await makeCertificate();
  const context = new TlsContext({ ...identity, ca: identity.cert });
  await showRound(
    '\nThe same with the proxy terminating TLS, on a certificate made just now',
    STREAMS / 4,
    TLS_CONNECTIONS,
    { context },
  );
  await showWebSocketRound();
}

main().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
