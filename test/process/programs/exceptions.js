const { connect, listen, serve, socketPair } = require('bufduplex');

const { until } = require('../measure');
const { abortAll, codeOf, pass } = require('./support');

const caught = [];
process.on('uncaughtException', (error) => caught.push(error.message));

function boom() {
  throw new Error('boom');
}

/** Every other reader throws when its input comes. All the input is sent at once, so they share a batch. */
async function readersThatThrow(throwIt) {
  const pairs = Array.from({ length: 20 }, () => socketPair());
  const echoes = pairs.map(async ([near, far], index) => {
    far.read().then((bytes) => {
      far.write(bytes);
      if (index % 2 === 0) throwIt();
    });
    await near.write('a');
    return (await near.read()) + (await pass(near, far, 'b'));
  });
  const answers = new Set(await Promise.all(echoes));
  abortAll(...pairs);
  return { answers: [...answers], caught: caught.length };
}

exports.inContinuation = () => readersThatThrow(boom);
exports.inTick = () => readersThatThrow(() => process.nextTick(boom));
exports.inMicrotask = () => readersThatThrow(() => queueMicrotask(boom));

exports.inHandlerAndOnError = async () => {
  const server = await serve({ port: 0, onError: boom }, async (conn) => {
    if ((await conn.readLine()) === 'fail') boom();
    await conn.write('served');
  });
  const ask = async (line) => {
    const conn = await connect(server.address);
    await conn.write(`${line}\n`);
    return conn
      .readToEnd()
      .then(String, (error) => error.code)
      .finally(() => conn.abort());
  };
  const answers = [...(await Promise.all(['fail', 'work', 'fail'].map(ask))), await ask('work')];
  await until(() => server.connections === 0);
  await server.close();
  return answers;
};

exports.inLookup = async () => {
  const listener = await listen({ port: 0 });
  const failure = await connect({ host: 'localhost', port: listener.address.port, lookup: boom }).catch(
    (error) => error,
  );
  const pair = await Promise.all([connect(listener.address), listener.accept()]);
  await listener.close();
  const answer = await pass(...pair, 'works');
  pair[0].abort();
  return [failure.message, answer, await codeOf(pair[1].read())];
};
