const { connect, listen } = require('bufduplex');

/** Two connections joined over TCP. */
async function tcpPair(options = {}) {
  const listener = await listen({ port: 0, ...options });
  const pair = await Promise.all([connect({ ...listener.address, ...options }), listener.accept()]);
  await listener.close();
  return pair;
}

/** Sends `text` one way and returns what arrives. */
async function pass(from, to, text) {
  await from.write(text);
  return String(await to.readExact(text.length));
}

function codeOf(promise) {
  return promise.then(
    () => 'no error',
    (error) => error.code,
  );
}

function abortAll(...conns) {
  for (const conn of conns.flat()) conn.abort();
}

function ignore() {}

module.exports = { abortAll, codeOf, ignore, pass, tcpPair };
