// An HTTP CONNECT proxy: node:http parses the request, `adopt` takes the socket, and `relay` carries the tunnel.
import { once } from 'node:events';
import { createServer, STATUS_CODES, type IncomingMessage } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';

import { connect, relay, type Address, type Connection } from 'bufduplex';
import { adopt } from 'bufduplex/node';

import { messageOf, onStopSignal, parseAddress, parseInteger, runCommand, showAddress, UsageError } from './command';

const USAGE = `Usage: npm run example:connect-proxy -- --allow HOST:PORT [--allow HOST:PORT ...] [options]

An HTTP CONNECT proxy on 127.0.0.1. Try: curl -x http://127.0.0.1:3128 https://localhost:8443/

  --allow HOST:PORT   a target that clients may reach, as they spell it; all others get 403
  --port PORT         0 for a free one (default 3128)
  --grace MS          how long open tunnels may go on after SIGTERM or SIGINT (default 10000)
  -h, --help          show this text`;

const CONNECT_TIMEOUT = 10_000;

async function refuse(client: Connection, status: number): Promise<void> {
  await client.write(
    `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n`,
  );
}

async function tunnel(socket: Socket, head: Buffer, target: Address | undefined, signal: AbortSignal): Promise<void> {
  // `head` is what came behind the request. It is the first thing that `client` reads.
  await using client = await adopt(socket, { head });
  if (target === undefined) {
    await refuse(client, 403);
    return;
  }
  await using upstream = await connect({ ...target, connectTimeout: CONNECT_TIMEOUT, signal }).catch(
    async (error: unknown) => {
      await refuse(client, 502);
      throw error;
    },
  );
  await client.write('HTTP/1.1 200 Connection Established\r\n\r\n');
  await relay(client, upstream, { signal });
}

function parseAllowList(entries: string[]): Map<string, Address> {
  const targets = entries.map((entry) => parseAddress('allow', entry.toLowerCase(), 1));
  if (targets.some(({ path }) => path !== undefined)) throw new UsageError('--allow takes HOST:PORT, not a path');
  return new Map(targets.map((target) => [showAddress(target), target]));
}

void runCommand(USAGE, ['allow', 'port', 'grace'], async (flags) => {
  const allowed = parseAllowList(flags.allow ?? []);
  const port = parseInteger('port', flags.port?.at(-1) ?? '3128', 0, 65535);
  const grace = parseInteger('grace', flags.grace?.at(-1) ?? '10000', 0);
  const tunnels = new Set<AbortController>();

  const server = createServer((_request, response) => {
    response.writeHead(405, { Allow: 'CONNECT', Connection: 'close' }).end();
  });
  server.on('connect', ({ url = '' }: IncomingMessage, socket: Socket, head: Buffer) => {
    const controller = new AbortController();
    tunnels.add(controller);
    tunnel(socket, head, allowed.get(url.toLowerCase()), controller.signal)
      .catch((error: unknown) => {
        // A socket that `adopt` refused is still ours to destroy.
        socket.destroy();
        console.error(`CONNECT ${JSON.stringify(url)} failed: ${messageOf(error)}`);
      })
      .finally(() => tunnels.delete(controller));
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');

  onStopSignal(grace, (wait) => {
    server.close();
    setTimeout(() => {
      server.closeAllConnections();
      for (const controller of tunnels) controller.abort();
    }, wait).unref();
  });
  const targets = [...allowed.keys()].join(', ') || 'nothing (see --help)';
  console.log(`Listening on 127.0.0.1:${(server.address() as AddressInfo).port}, allowing ${targets}`);
});
