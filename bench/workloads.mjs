// What is measured, and against whom.
//
// `load` goes to the load generator. `servers` gives the kind of server that each contender runs; `net` is the
// baseline. A workload that is slow to set up, and steady, has `maxRounds`. A load whose code V8 is slow to
// optimise has a longer `warmup`, and one that comes in bursts has `minSeconds`.
import { formatBytes, formatCount, formatSize } from './format.mjs';

const perCpuSecond = (things, format = formatCount) => ({ unit: `${things} per CPU-second`, format });
const messages = perCpuSecond('messages');
const throughput = perCpuSecond('bytes', formatBytes);

const memory = { unit: 'memory per connection', format: formatBytes, lessIsBetter: true };

const waiting = { unit: 'share of a core', format: (share) => `${(100 * share).toFixed(1)}%`, lessIsBetter: true };

const ofRate = { unit: 'furthest from its rate, as a share of it', format: waiting.format };

const connections = (count) => `${count.toLocaleString('en')} connection${count === 1 ? '' : 's'}`;
const traffic = ({ conns, bytes }) => `${connections(conns)}, ${formatSize(bytes)}`;

const echoServers = { bufduplex: 'echo', net: 'echo', bun: 'echo', c: 'echo' };
const bulkServers = { bufduplex: 'relay', net: 'relay', haproxy: 'splice', c: 'splice' };
const tlsEchoServers = { bufduplex: 'tls-echo', net: 'tls-echo', bun: 'tls-echo' };
const nodeTls = { net: 'node:tls' };

/** One of Node's servers, run with `bufduplex/register` and without. */
const unchanged = (kind) => ({ bufduplex: `unchanged ${kind}`, net: kind });

export const workloads = {
  echo: {
    describe: traffic,
    metric: messages,
    load: { mode: 'echo', conns: 100, bytes: 64 },
    servers: echoServers,
  },
  lines: {
    describe: ({ depth }) => `readLine and write, ${depth} pipelined`,
    metric: perCpuSecond('lines'),
    load: { mode: 'echo', conns: 50, bytes: 32, depth: 64 },
    servers: { bufduplex: 'lines', net: 'lines', corked: 'lines-corked' },
  },
  relay: {
    describe: traffic,
    metric: perCpuSecond('round trips'),
    load: { mode: 'echo', conns: 100, bytes: 64, relayed: true },
    servers: { bufduplex: 'relay', net: 'relay', haproxy: 'relay', c: 'relay' },
  },
  bulk: {
    describe: ({ conns }) => `relay, ${conns} streams, zero-copy ends`,
    metric: throughput,
    load: { mode: 'bulk', conns: 8, relayed: true },
    servers: bulkServers,
  },
  'bulk-send': {
    describe: ({ conns }) => `relay, ${conns} streams, ends that copy`,
    metric: throughput,
    load: { mode: 'bulk-send', conns: 8, relayed: true },
    servers: bulkServers,
  },
  'bulk-buffers': {
    describe: ({ conns }) => `fillBuf and reserve, ${conns} streams`,
    metric: throughput,
    load: { mode: 'bulk', conns: 8, relayed: true },
    servers: { bufduplex: 'buffers', net: 'relay' },
  },
  file: {
    describe: (load) => `sendFile, ${traffic(load)}`,
    metric: throughput,
    load: { mode: 'download', conns: 8, bytes: 1 << 20, warmup: 3 },
    servers: { bufduplex: 'file', net: 'file', nginx: 'file' },
    labels: { net: 'createReadStream' },
  },
  limit: {
    describe: ({ bytes }) => `1 relay at ${formatBytes(bytes)}/s`,
    metric: ofRate,
    load: { mode: 'rate', conns: 1, bytes: 10_000_000, warmup: 0.3, minSeconds: 2, relayed: true },
    servers: { bufduplex: 'limited' },
    maxRounds: 3,
  },
  'limit-shared': {
    describe: ({ conns, bytes }) => `${conns} relays sharing ${formatBytes(bytes)}/s`,
    metric: ofRate,
    load: { mode: 'rate', conns: 20, bytes: 10_000_000, warmup: 0.3, minSeconds: 2, relayed: true },
    servers: { bufduplex: 'limited' },
    maxRounds: 3,
  },
  throttled: {
    describe: ({ conns, bytes }) => `${connections(conns)} at ${formatBytes(bytes)}/s each`,
    metric: { ...waiting, unit: 'share of a core, less that of the traffic' },
    load: { mode: 'throttled', conns: 1000, bytes: 10_000, warmup: 2, minSeconds: 2, relayed: true },
    servers: { bufduplex: 'limited' },
    maxRounds: 3,
  },
  churn: {
    describe: () => 'connect, one line, close',
    metric: perCpuSecond('connections'),
    load: { mode: 'churn', conns: 32, bytes: 64, warmup: 3 },
    servers: echoServers,
  },
  tunnel: {
    describe: () => 'connect, relay one exchange, close',
    metric: perCpuSecond('tunnels'),
    load: { mode: 'tunnel', conns: 32, bytes: 64, warmup: 3, relayed: true },
    servers: { bufduplex: 'relay', net: 'relay', haproxy: 'relay' },
  },
  ws: {
    describe: (load) => `echo through attach, ${traffic(load)}`,
    metric: messages,
    load: { mode: 'websocket', conns: 100, bytes: 64 },
    servers: { bufduplex: 'websocket', net: 'websocket' },
  },
  'ws-broadcast': {
    describe: (load) => `through attach, ${traffic(load)}`,
    metric: messages,
    load: { mode: 'broadcast', conns: 1000, bytes: 64, warmup: 2 },
    servers: { bufduplex: 'broadcast', net: 'broadcast' },
  },
  http: {
    describe: ({ conns }) => `wrk, keep-alive, ${connections(conns)}`,
    metric: perCpuSecond('requests'),
    load: { mode: 'wrk', conns: 100 },
    servers: { bufduplex: 'http', net: 'http' },
    labels: { net: 'node:http' },
  },
  'node-http': {
    describe: ({ conns }) => `registered, small replies, ${connections(conns)}`,
    metric: perCpuSecond('requests'),
    load: { mode: 'wrk', conns: 100, warmup: 3 },
    servers: unchanged('http'),
  },
  'node-http-large': {
    describe: ({ conns }) => `registered, 100 kB replies, ${connections(conns)}`,
    metric: perCpuSecond('requests'),
    load: { mode: 'wrk', conns: 100, warmup: 3 },
    servers: unchanged('http-large'),
    maxRounds: 3,
  },
  'node-https': {
    describe: (load) => `registered, ws echo on node:tls, ${traffic(load)}`,
    metric: messages,
    load: { mode: 'websocket', tls: true, conns: 100, bytes: 64, warmup: 3 },
    servers: unchanged('tls-websocket'),
    maxRounds: 3,
  },
  'node-tls-churn': {
    describe: () => 'registered, full handshake on node:tls, one line, close',
    metric: perCpuSecond('connections'),
    load: { mode: 'churn', tls: true, conns: 8, bytes: 64, warmup: 6 },
    servers: unchanged('tls-echo'),
    maxRounds: 3,
  },
  'ws-idle': {
    describe: ({ conns }) => `registered, ${connections(conns)}`,
    metric: memory,
    load: { mode: 'websocket-idle', conns: 10_000 },
    servers: unchanged('websocket'),
    maxRounds: 1,
  },
  'tls-echo': {
    describe: traffic,
    metric: messages,
    load: { mode: 'echo', tls: true, conns: 100, bytes: 64, warmup: 1.5 },
    servers: tlsEchoServers,
    labels: nodeTls,
  },
  'tls-bulk': {
    describe: ({ conns }) => `terminating relay, ${conns} streams`,
    metric: throughput,
    load: { mode: 'bulk-send', tls: true, conns: 8, warmup: 1.5, relayed: true },
    servers: { bufduplex: 'tls-relay', net: 'tls-relay', haproxy: 'tls-relay' },
    labels: nodeTls,
  },
  'tls-churn': {
    describe: () => 'full handshake, one line, close',
    metric: perCpuSecond('connections'),
    load: { mode: 'churn', tls: true, conns: 8, bytes: 64, warmup: 2 },
    servers: tlsEchoServers,
    labels: nodeTls,
  },
  'tls-idle': {
    describe: ({ conns }) => connections(conns),
    metric: memory,
    load: { mode: 'idle', tls: true, conns: 3000, bytes: 64 },
    servers: tlsEchoServers,
    labels: nodeTls,
    maxRounds: 1,
  },
  wss: {
    describe: (load) => `echo through attach, ${traffic(load)}`,
    metric: messages,
    load: { mode: 'websocket', tls: true, conns: 100, bytes: 64, warmup: 1.5 },
    servers: { bufduplex: 'tls-websocket', net: 'tls-websocket' },
    labels: { net: 'node:https' },
  },
  'starttls-echo': {
    describe: traffic,
    metric: messages,
    load: { mode: 'echo', tls: true, conns: 100, bytes: 64, warmup: 1.5 },
    servers: { bufduplex: 'starttls-echo', net: 'tls-echo' },
    labels: nodeTls,
  },
  'starttls-bulk': {
    describe: ({ conns }) => `terminating relay, ${conns} streams`,
    metric: throughput,
    load: { mode: 'bulk-send', tls: true, conns: 8, warmup: 1.5, relayed: true },
    servers: { bufduplex: 'starttls-relay', net: 'tls-relay' },
    labels: nodeTls,
  },
  'http-proxy': {
    describe: ({ conns }) => `reverseProxy, small replies, ${connections(conns)}`,
    metric: perCpuSecond('requests'),
    load: { mode: 'wrk', conns: 50, warmup: 3, relayed: true, origin: 'nginx' },
    servers: { bufduplex: 'http-proxy', net: 'http-proxy', nginx: 'http-proxy' },
    labels: { net: 'node:http' },
  },
  'http-proxy-large': {
    describe: (load) => `reverseProxy, ${traffic(load)}`,
    metric: perCpuSecond('requests'),
    load: { mode: 'wrk', conns: 50, bytes: 1 << 20, path: '/file', warmup: 4, relayed: true, origin: 'nginx' },
    servers: { bufduplex: 'http-proxy', net: 'http-proxy', haproxy: 'http-splice' },
    labels: { net: 'node:http', haproxy: 'HAProxy, splice' },
  },
  latency: {
    describe: ({ bytes }) => traffic({ conns: 1, bytes }),
    metric: { unit: '99th percentile round trip', format: (time) => `${formatCount(time)} µs`, lessIsBetter: true },
    load: { mode: 'latency', bytes: 64 },
    servers: { bufduplex: 'echo', net: 'echo' },
  },
  idle: {
    describe: ({ conns }) => connections(conns),
    metric: memory,
    load: { mode: 'idle', conns: 10_000, bytes: 64 },
    servers: { bufduplex: 'echo', net: 'echo', bun: 'echo' },
    maxRounds: 3,
  },
  closing: {
    describe: ({ conns }) => `${connections(conns)} whose peers do not read`,
    metric: waiting,
    load: { mode: 'stalled', conns: 10_000 },
    servers: { bufduplex: 'closing' },
    maxRounds: 1,
  },
  unread: {
    describe: ({ conns }) => `${connections(conns)} that nobody reads`,
    metric: waiting,
    load: { mode: 'stalled', conns: 15_000 },
    servers: { bufduplex: 'unread' },
    maxRounds: 1,
  },
};

export const sweep = {
  workloads: ['echo', 'relay'],
  peers: ['bufduplex', 'net'],
  bytes: [16, 1024, 16 * 1024, 128 * 1024, 1024 * 1024],
  conns: [1, 10, 100, 5000],
  // Far beyond this the kernel runs short of socket memory, and one round trip outlasts the measurement.
  maxBytesInFlight: 128 * 1024 * 1024,
};

export const contenders = {
  bufduplex: 'bufduplex',
  net: 'node:net',
  corked: 'node:net, corked',
  bun: 'Bun',
  haproxy: 'HAProxy',
  nginx: 'nginx',
  c: 'C',
};

export function labelOf(workload, contender) {
  const { labels, servers } = workloads[workload];
  return labels?.[contender] ?? `${contenders[contender]}${servers[contender] === 'splice' ? ', splice' : ''}`;
}
