// An HTTP reverse proxy: pooled upstream connections, bodies streamed both ways, and upgrades such as WebSocket.
import { readFileSync } from 'node:fs';

import { connect, serve } from 'bufduplex';
import { httpHandler, reverseProxy, type ReverseProxyOptions } from 'bufduplex/http';

import { messageOf, onStopSignal, parseAddress, readIdentity, runCommand, showAddress, UsageError } from './command';

const USAGE = `Usage: npm run example:reverse-proxy -- --listen ADDRESS --to ADDRESS|URL [--cert FILE --key FILE]

Forwards HTTP requests and WebSocket connections to the upstream. An ADDRESS is PORT
(on 127.0.0.1), HOST:PORT, [IPV6]:PORT or the path of a Unix socket.

  --listen ADDRESS    where to accept; port 0 for a free one
  --to ADDRESS        the upstream, which gets the client's Host
  --to URL            the upstream as an http: or https: URL, which gets its own Host
  --cert FILE         accept https with this certificate (PEM)
  --key FILE          the certificate's private key (PEM)
  --ca FILE           verify an https upstream against this authority (PEM)
  -h, --help          show this text`;

function upstreamAt(to: string | undefined): [name: string, options: ReverseProxyOptions] {
  if (to?.includes('://') === true) {
    if (!/^https?:/i.test(to) || !URL.canParse(to)) throw new UsageError(`--to is not an http: or https: URL: "${to}"`);
    return [to, { upstream: to }];
  }
  const address = parseAddress('to', to, 1);
  const upstream = `http://${address.path === undefined ? showAddress(address) : 'localhost'}`;
  return [
    showAddress(address),
    { upstream, preserveHost: true, connect: (_origin, wait) => connect({ ...address, ...wait }) },
  ];
}

void runCommand(USAGE, ['listen', 'to', 'cert', 'key', 'ca'], async (flags) => {
  const listen = parseAddress('listen', flags.listen?.at(-1), 0);
  const [to, options] = upstreamAt(flags.to?.at(-1));
  const identity = readIdentity(flags);
  const ca = flags.ca?.map((path) => readFileSync(path)).at(-1);
  if (showAddress(listen) === to) throw new UsageError('--listen and --to are the same address');
  if (ca !== undefined && !/^https:/i.test(to)) throw new UsageError('--ca needs an https: URL for --to');

  const proxy = reverseProxy({
    ...options,
    tls: ca && { ca },
    bodyTimeout: 300_000,
    onError: (error, { method, target }) => console.error(`${method} ${target}: ${messageOf(error)}`),
  });
  const stopping = new AbortController();
  const tls = identity && { ...identity, ALPNProtocols: ['http/1.1', 'http/1.0'] };
  const server = await serve({ ...listen, tls }, httpHandler(proxy, { signal: stopping.signal }));
  onStopSignal(10_000, (grace) => {
    stopping.abort();
    void server.close({ grace }).then(() => proxy.close());
  });
  console.log(`Listening on ${showAddress(server.address)}, forwarding to ${to}`);
});
