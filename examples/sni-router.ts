// Routes TLS connections by the name that the client asks for. It holds no key, and decrypts nothing.
import { connect, peekClientHello, RateLimit, relay, serve, type Address, type Connection } from 'bufduplex';

import { messageOf, onStopSignal, parseAddress, parseInteger, runCommand, showAddress, UsageError } from './command';

const USAGE = `Usage: npm run example:sni-router -- --listen ADDRESS --route NAME=ADDRESS... [options]

Passes each TLS connection, still encrypted, to the origin for its server name. An ADDRESS is
PORT (on 127.0.0.1), HOST:PORT, [IPV6]:PORT or the path of a Unix socket.

  --listen ADDRESS       where to accept; 0.0.0.0:PORT for every interface, port 0 for a free one
  --route NAME=ADDRESS   an origin; may be repeated. The NAME * takes every other name, and none
  --rate BYTES           bytes a second each way, for all of one client's connections (default: no limit)
  --report MS            how often to print the counts of open tunnels (default 1000)
  --behind RANGE         require a PROXY header, from this address or CIDR range; may be repeated
  --grace MS             how long open tunnels may go on after a signal (default 30000)
  -h, --help             show this text

With --listen 8443 --route a.test=9001, try: curl --resolve a.test:8443:127.0.0.1 https://a.test:8443/`;

const FLAGS = ['listen', 'route', 'rate', 'report', 'behind', 'grace'] as const;

/** The open tunnels of one address, each with the name that it asked for, and the limits that they share. */
interface Client {
  tunnels: Map<Connection, string>;
  rateLimit: { aToB: RateLimit; bToA: RateLimit } | undefined;
}

const clients = new Map<string, Client>();

function showCounts({ inner }: Connection, name: string): string {
  return `${showAddress(inner.remoteAddress)} to ${name}: ${inner.bytesRead} bytes up, ${inner.bytesWritten} down`;
}

async function route(conn: Connection, routes: Map<string, Address>, rate: number | undefined): Promise<void> {
  const hello = await peekClientHello(conn);
  // A balancer's health check ends without a byte.
  if (hello === null && conn.readerBuffer().length === 0) return;
  if (hello === null) throw new Error('It does not speak TLS');
  const name = hello.servername ?? '*';
  const origin = routes.get(name) ?? routes.get('*');
  if (origin === undefined) throw new Error(`There is no route for ${hello.servername ?? 'a client without a name'}`);
  const upstream = await connect(origin);

  const address = conn.inner.remoteAddress.host ?? 'local';
  const client: Client = clients.get(address) ?? {
    tunnels: new Map(),
    rateLimit: rate === undefined ? undefined : { aToB: new RateLimit(rate), bToA: new RateLimit(rate) },
  };
  clients.set(address, client);
  client.tunnels.set(conn, name);
  try {
    await relay(conn, upstream, { rateLimit: client.rateLimit });
  } finally {
    client.tunnels.delete(conn);
    if (client.tunnels.size === 0) clients.delete(address);
    console.log(`Closed ${showCounts(conn, name)}`);
  }
}

function report(): void {
  for (const { tunnels } of clients.values()) {
    for (const [conn, name] of tunnels) console.log(`Open ${showCounts(conn, name)}`);
  }
}

function onError(error: unknown, conn?: Connection): void {
  const client = conn === undefined ? 'A client' : showAddress(conn.inner.remoteAddress);
  const isOrigin = (error as { side?: string } | undefined)?.side === 'b';
  console.error(`${isOrigin ? `The origin of ${client}` : client} failed: ${messageOf(error)}`);
}

function parseRoute(text: string): [string, Address] {
  const [, name, origin] = /^([\w.-]+|\*)=(.+)$/.exec(text) ?? [];
  if (name === undefined) throw new UsageError(`--route must be NAME=ADDRESS, not "${text}"`);
  return [name.toLowerCase(), parseAddress('route', origin, 1)];
}

void runCommand(USAGE, FLAGS, async (flags) => {
  const listen = parseAddress('listen', flags.listen?.at(-1), 0);
  const routes = new Map(flags.route?.map(parseRoute));
  if (routes.size === 0) throw new UsageError('--route is required');
  const rate = flags.rate && parseInteger('rate', flags.rate.at(-1) ?? '', 1);
  const interval = parseInteger('report', flags.report?.at(-1) ?? '1000', 1);
  const grace = parseInteger('grace', flags.grace?.at(-1) ?? '30000', 0);
  const proxyProtocol = flags.behind && { trusted: flags.behind };

  const server = await serve({ ...listen, proxyProtocol, onError }, (conn) => route(conn, routes, rate));
  setInterval(report, interval).unref();
  onStopSignal(grace, (wait) => void server.close({ grace: wait }));
  console.log(`Listening on ${showAddress(server.address)}, routing ${[...routes.keys()].join(', ')}`);
});
