const { once } = require('node:events');
const net = require('node:net');

const { attach, createConnection } = require('bufduplex/node');

/** Node's own sockets and ours, behind the same calls. */
const KINDS = {
  node: {
    listen: (server) => once(server.listen(0, '127.0.0.1'), 'listening'),
    connect: net.createConnection,
  },
  ours: { listen: (server, options) => attach(server, { port: 0, ...options }), connect: createConnection },
};

const addressOf = (server) => ({ host: '127.0.0.1', port: server.address().port });
const event = (emitter, name) => new Promise((resolve) => emitter.once(name, resolve));
const ignore = () => {};

/** A socket of `kind` that a server has accepted, and the net.Socket at its other end. The server is closed. */
async function accepted(kind, { server = net.createServer(), ...options } = {}) {
  await kind.listen(server, options);
  const peer = net.connect({ ...addressOf(server), allowHalfOpen: true }).on('error', ignore);
  const [[socket]] = await Promise.all([once(server, 'connection'), once(peer, 'connect')]);
  server.close();
  return [socket, peer];
}

/** Each scenario as a program that runs it on Node's sockets and then on ours. */
function onBoth(scenarios) {
  const both =
    (scenario) =>
    async (...args) => ({
      node: await scenario(KINDS.node, ...args),
      ours: await scenario(KINDS.ours, ...args),
    });
  return Object.fromEntries(Object.entries(scenarios).map(([name, scenario]) => [name, both(scenario)]));
}

module.exports = { accepted, addressOf, event, ignore, KINDS, onBoth };
