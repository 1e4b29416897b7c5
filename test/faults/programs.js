const { randomBytes } = require('node:crypto');
const { closeSync, openSync } = require('node:fs');
const { createInterface } = require('node:readline');

const { connect, copy, listen, relay, serve, stats, TlsContext } = require('bufduplex');

const { makeCertificate } = require('../support/certificate');
const { countDescriptors, countTurns, until } = require('../process/measure');
const { abortAll, codeOf, ignore, tcpPair } = require('../process/programs/support');

/** Sends `size` bytes in writes of every kind, and says how the echo came back. */
async function echoThrough(address, size) {
  const payload = randomBytes(size);
  const conn = await connect(address);
  for (let sent = 0, piece = 1; sent < size; sent += piece, piece *= 5)
    conn.write(payload.subarray(sent, sent + piece));
  conn.end().catch(ignore);
  let received = 0;
  try {
    for await (const bytes of conn) {
      if (!bytes.equals(payload.subarray(received, (received += bytes.length)))) return 'corrupt';
    }
    return received === size ? 'whole' : 'cut short';
  } finally {
    conn.abort();
  }
}

/** Clients, a relay and an echo server, all ours and so all subject to the faults. */
async function echoes(tls) {
  const baseline = countDescriptors();
  const reported = new Set();
  const options = { port: 0, tls, onError: (error) => reported.add(error.code) };
  // Making the listening socket may fail too.
  const start = (handler) =>
    serve(options, handler).catch((error) => (error.syscall === 'listen' ? start(handler) : Promise.reject(error)));
  const echo = await start((conn) => copy(conn, conn));
  const proxy = await start(async (conn) => relay(conn, await connect({ ...echo.address, tls })));
  const sizes = [0, 1, 100, 5000, 70_000, 300_000, 1_000_000, 3_000_000];
  const outcomes = await Promise.all(
    [proxy, echo].flatMap(({ address }) =>
      sizes.map((size) => echoThrough({ ...address, tls }, size).catch(({ code }) => code)),
    ),
  );
  await Promise.all([proxy.close(), echo.close()]);
  await until(() => countDescriptors() <= baseline);
  const { sockets, pipes, ringBytes } = stats();
  return { outcomes: [...new Set(outcomes)].sort(), reported: [...reported], held: sockets + pipes + ringBytes };
}

exports.echoes = () => echoes(undefined);

exports.tlsEchoes = () => {
  const identity = makeCertificate();
  return echoes({ context: new TlsContext({ ...identity, ca: identity.cert }) });
};

/** Prints `address`, then answers each line of input with a line of status, until the input ends. */
async function takeQuestions(address, errors) {
  console.log(JSON.stringify(address));
  for await (const question of createInterface(process.stdin)) {
    const turnsPerSecond = question === 'turns' ? await countTurns() : undefined;
    console.log(JSON.stringify({ ...stats(), errors: [...errors], turnsPerSecond }));
  }
}

exports.echoServer = async () => {
  const errors = new Set();
  const server = await serve({ port: 0, onError: ({ code }) => errors.add(code) }, (conn) => copy(conn, conn));
  await takeQuestions(server.address, errors);
};

/** Calls accept again at once after each failure, as a careless program would. */
exports.echoListener = async () => {
  const errors = new Set();
  const listener = await listen({ port: 0 });
  takeQuestions(listener.address, errors);
  for (;;) {
    await listener.accept().then(
      (conn) =>
        void copy(conn, conn)
          .catch(ignore)
          .finally(() => conn.abort()),
      ({ code }) => errors.add(code),
    );
  }
};

/** Relays bulk while every descriptor is taken, and again when there is room. */
exports.relayWithoutRoom = async () => {
  const [[source, a], [b, sink]] = [await tcpPair(), await tcpPair()];
  const relaying = codeOf(relay(a, b));
  const payload = randomBytes(16 << 20);
  async function transfer() {
    let mostPipes = 0;
    source.write(payload);
    for (let received = 0; received < payload.length;) {
      const bytes = await sink.read();
      if (!bytes.equals(payload.subarray(received, (received += bytes.length)))) return 'corrupt';
      mostPipes = Math.max(mostPipes, stats().pipes);
    }
    return mostPipes > 0 ? 'spliced' : 'copied';
  }

  const baseline = countDescriptors();
  const fillers = [];
  try {
    for (;;) fillers.push(openSync('/dev/null'));
  } catch (error) {
    if (error.code !== 'EMFILE') throw error;
  }
  const listening = await codeOf(listen({ port: 0 }));
  const full = await transfer();
  fillers.forEach((fd) => closeSync(fd));
  // After a refusal the addon asks for no pipe until it has next trimmed its pools.
  await until(() => stats().pooledBytes === 0);
  const withRoom = await transfer();

  await until(() => stats().pipes + stats().ringBytes === 0);
  const idleDescriptors = countDescriptors() - baseline;
  await Promise.all([source.end(), sink.end()]);
  const relayed = await relaying;
  abortAll(source, sink);
  return { listening, full, withRoom, idleDescriptors, relayed };
};
