// A TCP proxy. All of the proxying is in `startProxy`; the rest is flags, threads and signals.
import { once } from 'node:events';
import { parentPort, Worker, workerData, type MessagePort } from 'node:worker_threads';

import { connect, relay, serve, type Address, type Server } from 'bufduplex';

import { messageOf, onStopSignal, parseAddress, parseInteger, runCommand, showAddress, UsageError } from './command';

const USAGE = `Usage: npm run example:proxy -- --listen ADDRESS --to ADDRESS [options]

Forwards each connection to the upstream. An ADDRESS is PORT (on 127.0.0.1), HOST:PORT,
[IPV6]:PORT or the path of a Unix socket, such as ./app.sock.

  --listen ADDRESS       where to accept; 0.0.0.0:PORT for every interface, port 0 for a free one
  --to ADDRESS           the upstream
  --workers N            threads that share the port (default 1)
  --max-connections N    for each thread; further clients wait in the backlog (default: no limit)
  --connect-timeout MS   how long the upstream may take to accept; 0 for no limit (default 10000)
  --idle-timeout MS      drop a connection when nothing moves for this long (default 0: never)
  --grace MS             how long open connections may go on after a signal (default 30000)
  -h, --help             show this text

SIGTERM or SIGINT stops accepting and exits when the open connections have ended. Those left
after the grace, or at a second signal, are reset.`;

const FLAGS = ['listen', 'to', 'workers', 'max-connections', 'connect-timeout', 'idle-timeout', 'grace'] as const;

interface Config {
  listen: Address;
  to: Address;
  reusePort: true | undefined;
  maxConnections: number | undefined;
  connectTimeout: number;
  idleTimeout: number;
}

/** A proxy in this thread or another. */
interface Proxy {
  address: Address;
  stop(grace: number): void;
}

function startProxy({ listen, to, reusePort, maxConnections, connectTimeout, idleTimeout }: Config): Promise<Server> {
  const onError = (error: unknown): void => console.error(`Connection failed: ${messageOf(error)}`);
  return serve({ ...listen, reusePort, maxConnections, onError }, async (client) => {
    // A client that is reset, by its peer or by the end of the grace, no longer needs its upstream.
    const gone = new AbortController();
    void client.closed.then((error) => {
      if (error !== undefined) gone.abort(error);
    });
    await using upstream = await connect({ ...to, connectTimeout, signal: gone.signal });
    await relay(client, upstream, { idleTimeout });
  });
}

async function startHere(config: Config): Promise<Proxy> {
  const server = await startProxy(config);
  return { address: server.address, stop: (grace) => void server.close({ grace }) };
}

/** Each worker listens on the port itself, and the kernel spreads the connections among them. */
async function startWorkers(config: Config, count: number): Promise<Proxy> {
  const workers: Worker[] = [];
  const stop = (grace: number): void => workers.forEach((worker) => worker.postMessage(grace));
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
  return { address, stop };
}

async function runWorker(parent: MessagePort): Promise<void> {
  const proxy = await startHere(workerData as Config);
  // The thread lives for as long as its sockets do.
  parent.on('message', (grace: number) => proxy.stop(grace)).unref();
  parent.postMessage(proxy.address);
}

if (parentPort !== null) {
  void runWorker(parentPort);
} else {
  void runCommand(USAGE, FLAGS, async (flags) => {
    const integer = (flag: (typeof FLAGS)[number], min: number, max?: number): number | undefined => {
      const text = flags[flag]?.at(-1);
      return text === undefined ? undefined : parseInteger(flag, text, min, max);
    };
    const config: Config = {
      listen: parseAddress('listen', flags.listen?.at(-1), 0),
      to: parseAddress('to', flags.to?.at(-1), 1),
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
    console.log(`Listening on ${showAddress(proxy.address)}, forwarding to ${showAddress(config.to)}`);
  });
}
