// An HTTP reverse proxy: pooled upstream connections, bodies streamed both ways, and upgrades such as WebSocket.
import { connect, serve } from 'bufduplex';
import { httpHandler, reverseProxy } from 'bufduplex/http';

import { messageOf, onStopSignal, parseAddress, runCommand, showAddress, UsageError } from './command';

const USAGE = `Usage: npm run example:reverse-proxy -- --listen ADDRESS --to ADDRESS

Forwards HTTP requests and WebSocket connections to the upstream. An ADDRESS is PORT
(on 127.0.0.1), HOST:PORT, [IPV6]:PORT or the path of a Unix socket.

  --listen ADDRESS    where to accept; port 0 for a free one
  --to ADDRESS        the upstream
  -h, --help          show this text`;

void runCommand(USAGE, ['listen', 'to'], async (flags) => {
  const listen = parseAddress('listen', flags.listen?.at(-1), 0);
  const to = parseAddress('to', flags.to?.at(-1), 1);
  if (showAddress(listen) === showAddress(to)) throw new UsageError('--listen and --to are the same address');
  const proxy = reverseProxy({
    upstream: 'http://localhost',
    connect: (_origin, { signal }) => connect({ ...to, signal }),
    preserveHost: true,
    bodyTimeout: 300_000,
    onError: (error, { method, target }) => console.error(`${method} ${target}: ${messageOf(error)}`),
  });
  const stopping = new AbortController();
  const server = await serve(listen, httpHandler(proxy, { signal: stopping.signal }));
  onStopSignal(10_000, (grace) => {
    stopping.abort();
    void server.close({ grace }).then(() => proxy.close());
  });
  console.log(`Listening on ${showAddress(server.address)}, forwarding to ${showAddress(to)}`);
});
