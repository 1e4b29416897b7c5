// Sends random bytes through a proxy to an echo server, and prints what came of it.
const { randomBytes } = require('node:crypto');

module.exports = async function check({ connect, copy, relay, serve, stats }) {
  const sent = randomBytes(4 * 1024 * 1024);
  let counts;
  const origin = await serve({ port: 0 }, (conn) => copy(conn, conn));
  const proxy = await serve({ port: 0 }, async (client) => {
    counts = await relay(client, await connect(origin.address));
  });

  const conn = await connect(proxy.address);
  const [received] = await Promise.all([conn.readToEnd(), conn.write(sent).then(() => conn.end())]);
  await conn.close();
  await proxy.close();
  await origin.close();

  const binary = Object.keys(require.cache).find((file) => file.endsWith('.node'));
  console.log(JSON.stringify({ ...counts, intact: received.equals(sent), sockets: stats().sockets, binary }));
};
