const { writeSync } = require('node:fs');

const { relay, socketPair } = require('bufduplex');

const { codeOf, ignore, tcpPair } = require('./support');

// Node ignores SIGPIPE. Removing the last listener restores the default, which is to die.
process.on('SIGPIPE', ignore).off('SIGPIPE', ignore);

const BULK = Buffer.alloc(1 << 20);

async function writeUntilItFails(conn, data) {
  for (;;) {
    await conn.write(data);
    await conn.flush();
  }
}

exports.plainWrite = async () => {
  const [conn, peer] = socketPair();
  await peer.shutdown();
  writeSync(conn.inner.fd, 'x');
};

exports.write = async () => {
  const codes = [];
  for (const open of [tcpPair, socketPair]) {
    for (const data of ['small', BULK, [BULK, BULK]]) {
      const [conn, peer] = await open();
      await peer.shutdown();
      codes.push(await codeOf(writeUntilItFails(conn, data)));
      conn.abort();
    }
  }
  return codes;
};

exports.sendFile = async () => {
  const codes = [];
  for (const open of [tcpPair, socketPair]) {
    const [conn, peer] = await open();
    await peer.shutdown();
    codes.push(await codeOf(conn.sendFile(process.execPath)));
    conn.abort();
  }
  return codes;
};

exports.relay = async () => {
  const codes = [];
  for (const open of [tcpPair, socketPair]) {
    const [[source, a], [b, sink]] = [await tcpPair(), await open()];
    const relaying = codeOf(relay(a, b));
    const writing = codeOf(writeUntilItFails(source, BULK));
    // With its end sent and nothing unread, the sink's going is EPIPE, not ECONNRESET, to a relay that splices.
    await sink.end();
    await sink.readExact(4 * BULK.length);
    await sink.shutdown();
    codes.push(await relaying);
    await writing;
    source.abort();
  }
  return codes;
};
