// A TCP proxy. All of the proxying is in `startProxy`; the rest is flags, threads and signals.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { parentPort, Worker, workerData, type MessagePort } from 'node:worker_threads';

import { connect, relay, serve, TlsContext, type Address, type Server } from 'bufduplex';

import {
  messageOf,
  onStopSignal,
  parseAddress,
  parseInteger,
  readIdentity,
  runCommand,
  showAddress,
  UsageError,
  type Identity,
} from './command';

const USAGE = `Usage: npm run example:proxy -- --listen ADDRESS --to ADDRESS [options]

Forwards each connection to the upstream. An ADDRESS is PORT (on 127.0.0.1), HOST:PORT,
[IPV6]:PORT or the path of a Unix socket, such as ./app.sock.

  --listen ADDRESS       where to accept; 0.0.0.0:PORT for every interface, port 0 for a free one
  --to ADDRESS           the upstream
  --key FILE             with --cert, terminate TLS with this private key
  --cert FILE            the certificate, and then its intermediates
  --to-tls NAME          speak TLS to the upstream, whose certificate must hold this name or address
  --to-ca FILE           the authorities to trust for that (default: Node's roots)
  --workers N            threads that share the port (default 1)
  --max-connections N    for each thread; further clients wait in the backlog (default: no limit)
  --connect-timeout MS   how long the upstream may take to accept; 0 for no limit (default 10000)
  --idle-timeout MS      drop a connection when nothing moves for this long (default 0: never)
  --grace MS             how long open connections may go on after a signal (default 30000)
  -h, --help             show this text

SIGTERM or SIGINT stops accepting and exits when the open connections have ended. Those left
after the grace, or at a second signal, are reset. SIGHUP reads --key and --cert again, for new
connections; if they are bad, the old ones stay.`;

const FLAGS = [
  'listen',
  'to',
  'key',
  'cert',
  'to-tls',
  'to-ca',
  'workers',
  'max-connections',
  'connect-timeout',
  'idle-timeout',
  'grace',
] as const;

interface Config {
  listen: Address;
  to: Address;
  identity: Identity | undefined;
  toTls: { host: string; ca: string | undefined } | undefined;
  reusePort: true | undefined;
  maxConnections: number | undefined;
  connectTimeout: number;
  idleTimeout: number;
}

/** A proxy in this thread or another. */
interface Proxy {
  address: Address;
  stop(grace: number): void;
  renew(identity: Identity): Promise<void> | void;
}

function startProxy(config: Config, context: TlsContext | undefined): Promise<Server> {
  const { listen, to, toTls, reusePort, maxConnections, connectTimeout, idleTimeout } = config;
  const tls = toTls && { host: toTls.host, context: new TlsContext({ ca: toTls.ca }) };
  const onError = (error: unknown): void => console.error(`Connection failed: ${messageOf(error)}`);
  return serve({ ...listen, reusePort, maxConnections, onError, tls: context && { context } }, async (client) => {
    // A client that is reset, by its peer or by the end of the grace, no longer needs its upstream.
    const gone = new AbortController();
    void client.closed.then((error) => {
      if (error !== undefined) gone.abort(error);
    });
    await using upstream = await connect({ ...to, tls, connectTimeout, signal: gone.signal });
    await relay(client, upstream, { idleTimeout });
  });
}

async function startHere(config: Config): Promise<Proxy> {
  const context = config.identity && new TlsContext(config.identity);
  const server = await startProxy(config, context);
  return {
    address: server.address,
    stop: (grace) => void server.close({ grace }),
    renew: (identity) => context?.update(identity),
  };
}

/** Each worker listens on the port itself, and the kernel spreads the connections among them. */
async function startWorkers(config: Config, count: number): Promise<Proxy> {
  const workers: Worker[] = [];
  const stop = (grace: number): void => workers.forEach((worker) => worker.postMessage(grace));
  const renew = async (identity: Identity): Promise<void> => {
    // Bad files fail here, before any worker has taken them.
    new TlsContext(identity);
    for (const worker of workers) worker.postMessage(identity);
    await Promise.all(workers.map((worker) => once(worker, 'message')));
  };
  let address = config.listen;
  try {
    // One by one, since with port 0 the first chooses the port.
    while (workers.length < count) {
      const worker = new Worker(__filename, { workerData: { ...config, listen: address, reusePort: true } });
      workers.push(worker);
      [address] = (await once(worker, 'message')) as [Address];
      worker.on('error', (error) => {
        console.error(`A worker failed: ${messageOf(error)}`);
        process.exitCode = 1;
        stop(0);
      });
    }
  } catch (error) {
    stop(0);
    throw error;
  }
  return { address, stop, renew };
}

async function runWorker(parent: MessagePort): Promise<void> {
  const proxy = await startHere(workerData as Config);
  parent.on('message', (order: number | Identity) => {
    if (typeof order === 'number') proxy.stop(order);
    else parent.postMessage(proxy.renew(order));
  });
  // The thread lives for as long as its sockets do.
  parent.unref();
  parent.postMessage(proxy.address);
}

async function reload(proxy: Proxy, read: () => Identity): Promise<void> {
  try {
    await proxy.renew(read());
    console.log('Reloaded the certificate');
  } catch (error) {
    console.error(`Keeping the old certificate: ${messageOf(error)}`);
  }
}

if (parentPort !== null) {
  void runWorker(parentPort);
} else {
  void runCommand(USAGE, FLAGS, async (flags) => {
    const integer = (flag: (typeof FLAGS)[number], min: number, max?: number): number | undefined => {
      const text = flags[flag]?.at(-1);
      return text === undefined ? undefined : parseInteger(flag, text, min, max);
    };
    const [host, ca] = [flags['to-tls']?.at(-1), flags['to-ca']?.at(-1)];
    if (host === undefined && ca !== undefined) throw new UsageError('--to-ca needs --to-tls');
    const config: Config = {
      listen: parseAddress('listen', flags.listen?.at(-1), 0),
      to: parseAddress('to', flags.to?.at(-1), 1),
      identity: readIdentity(flags),
      toTls: host === undefined ? undefined : { host, ca: ca === undefined ? undefined : readFileSync(ca, 'utf8') },
      reusePort: undefined,
      maxConnections: integer('max-connections', 1),
      connectTimeout: integer('connect-timeout', 0) ?? 10_000,
      idleTimeout: integer('idle-timeout', 0) ?? 0,
    };
    const grace = integer('grace', 0) ?? 30_000;
    const workers = integer('workers', 1, 256) ?? 1;
    if (workers > 1 && config.listen.path !== undefined) {
      throw new UsageError('--workers needs a TCP port to listen on: threads cannot share a Unix socket');
    }
    if (showAddress(config.listen) === showAddress(config.to)) {
      throw new UsageError('--listen and --to are the same address, so the proxy would connect to itself');
    }

    const proxy = await (workers === 1 ? startHere(config) : startWorkers(config, workers));
    onStopSignal(grace, (wait) => {
      console.log(wait > 0 ? `Draining for up to ${wait} ms` : 'Stopping now');
      proxy.stop(wait);
    });
    if (config.identity) process.on('SIGHUP', () => void reload(proxy, () => readIdentity(flags) as Identity));
    console.log(`Listening on ${showAddress(proxy.address)}, forwarding to ${showAddress(config.to)}`);
  });
}
