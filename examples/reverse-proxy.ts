// An HTTP reverse proxy: pooled upstream connections, bodies streamed both ways, and upgrades such as WebSocket.
import { connect, relay, serve, type Address } from 'bufduplex';
import {
  HttpConnectionPool,
  HttpError,
  httpHandler,
  type HttpRequest,
  type HttpResponse,
  type HttpServerConnection,
  type ResponseHead,
} from 'bufduplex/http';

import { messageOf, onStopSignal, parseAddress, runCommand, showAddress, UsageError } from './command';

const USAGE = `Usage: npm run example:reverse-proxy -- --listen ADDRESS --to ADDRESS

Forwards HTTP requests and WebSocket connections to the upstream. An ADDRESS is PORT
(on 127.0.0.1), HOST:PORT, [IPV6]:PORT or the path of a Unix socket.

  --listen ADDRESS    where to accept; port 0 for a free one
  --to ADDRESS        the upstream
  -h, --help          show this text`;

function ask(pool: HttpConnectionPool, request: HttpRequest, client: HttpServerConnection): Promise<HttpResponse> {
  const { method, target, version, body } = request;
  const headers = request.headers.endToEnd().append('Via', `${version} bufduplex`);
  // Any other protocol could carry requests past the proxy, as h2c does.
  if (request.wantsUpgrade && request.headers.list('upgrade').includes('websocket')) {
    headers.set('Upgrade', 'websocket');
  }
  const onInformational = ({ status, headers }: ResponseHead): void => {
    // The client gets its 100 Continue when its body is first read. If it has gone, the final response finds out.
    if (status !== 100) client.inform({ status, headers: headers.endToEnd() }).catch(() => undefined);
  };
  // There is one upstream, so the URL only names the pool's origin.
  return pool.request('http://upstream', { method, target, headers, body }, { onInformational });
}

async function forward(
  pool: HttpConnectionPool,
  request: HttpRequest,
  client: HttpServerConnection,
): Promise<undefined> {
  if (request.method === 'CONNECT') {
    await client.respond({ status: 501 });
    return;
  }
  try {
    await using response = await ask(pool, request, client);
    const { status, reason, body } = response;
    const headers = response.headers.endToEnd();
    if (status === 101) {
      await using upstream = response.upgrade();
      await relay(await client.upgrade({ headers: headers.set('Upgrade', 'websocket') }), upstream);
    } else {
      await client.respond({ status, reason, headers, body });
    }
  } catch (error) {
    if (!client.owesResponse || (error instanceof HttpError && error.peer === 'client')) throw error;
    console.error(`${request.method} ${request.target}: ${messageOf(error)}`);
    await client.respond({ status: error instanceof HttpError ? error.status : 502, body: 'The upstream failed\n' });
  }
}

async function start(listen: Address, to: Address): Promise<void> {
  const pool = new HttpConnectionPool({
    connect: (_origin, { signal }) => connect({ ...to, signal }),
    maxPerOrigin: 1024,
    bodyTimeout: 300_000,
  });
  const stopping = new AbortController();
  const handler = httpHandler((request, client) => forward(pool, request, client), { signal: stopping.signal });
  const server = await serve(listen, handler);
  onStopSignal(10_000, (grace) => {
    stopping.abort();
    void server.close({ grace }).then(() => pool.close());
  });
  console.log(`Listening on ${showAddress(server.address)}, forwarding to ${showAddress(to)}`);
}

void runCommand(USAGE, ['listen', 'to'], async (flags) => {
  const listen = parseAddress('listen', flags.listen?.at(-1), 0);
  const to = parseAddress('to', flags.to?.at(-1), 1);
  if (showAddress(listen) === showAddress(to)) throw new UsageError('--listen and --to are the same address');
  await start(listen, to);
});
