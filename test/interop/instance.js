// One of several servers behind a balancer: node instance.js OPTIONS_AS_JSON. Each service first says who it is and
// whom it sees. It stops as docs/proxies.md advises: SIGUSR2 fails the health check, and SIGTERM drains.
const { createServer } = require('node:http');

const { connect, relay, serve, stats } = require('bufduplex');
const { attach } = require('bufduplex/node');

const { name, host, ports, tls, echoPort } = JSON.parse(process.argv[2]);
const onError = (error) => error.code === 'ECONNRESET' || console.error(error);
const at = (service) => ({ host, port: ports[service], proxyProtocol: true, onError });

async function tunnel(conn) {
  const { remoteAddress: client, localAddress: front, proxyHeader } = conn.inner;
  const types = proxyHeader.tlvs.map(({ type }) => type);
  await conn.write(`${JSON.stringify({ name, client, front, version: proxyHeader.version, types })}\n`);
  await relay(conn, await connect({ port: echoPort }));
}

function answer({ socket }, response) {
  response.end(JSON.stringify({ name, client: { host: socket.remoteAddress, port: socket.remotePort } }));
}

async function main() {
  const health = await serve(at('health'), () => {});
  const servers = [
    await serve(at('plain'), tunnel),
    await serve({ ...at('tls'), tls }, tunnel),
    await attach(createServer(answer), at('http')),
    await attach(createServer(answer), { ...at('https'), tls }),
  ];
  process.on('SIGUSR2', () => health.close());
  process.on('SIGTERM', async () => {
    const closing = Promise.all([health, ...servers].map((server) => server.close({ grace: 50_000 })));
    console.log('draining');
    await closing;
    console.log(JSON.stringify(stats()));
  });
  console.log('ready');
}

main();
