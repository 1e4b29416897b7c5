// Prints what the other transports carry, and how each way to get a native socket fails.
const { once } = require('node:events');
const net = require('node:net');
const { PassThrough } = require('node:stream');

const { BufDuplexer, connect, listen, memoryPair, relay, serve, socketPair, stats } = require('bufduplex');
const { adopt, attach, fromNodeStream } = require('bufduplex/node');
require('bufduplex/http');

/** A line goes over a memory pair, through a relay, round a Node stream and back. */
async function roundTrip() {
  const [near, far] = memoryPair().map((transport) => new BufDuplexer(transport));
  const relayed = relay(far, new BufDuplexer(fromNodeStream(new PassThrough())));
  await near.write('there and back\n');
  await near.end();
  const line = await near.readLine();
  await relayed;
  await near.close();
  return line;
}

async function failureOf(request) {
  try {
    await request();
    return { code: 'none' };
  } catch ({ code, message }) {
    return { code, message };
  }
}

async function main() {
  const peer = net.createServer().listen(0, '127.0.0.1');
  await once(peer, 'listening');
  const client = net.connect(peer.address().port, '127.0.0.1');
  await once(client, 'connect');
  const requests = [
    () => socketPair(),
    () => listen({ port: 0 }),
    () => serve({ port: 0 }, () => {}),
    () => connect({ path: 'absent.sock' }),
    () => connect({ host: 'localhost', port: peer.address().port }),
    () => adopt(client),
    () => attach(net.createServer(), { port: 0 }),
  ];
  const failures = await Promise.all(requests.map(failureOf));
  client.destroy();
  peer.close();
  console.log(JSON.stringify({ line: await roundTrip(), sockets: stats().sockets, failures }));
}

main();
