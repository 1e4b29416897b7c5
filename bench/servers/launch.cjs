// What the Node servers share. Each is run as: node FILE KIND PORT [TO | FILE]
const [kind, port, to] = process.argv.slice(2);

const host = '127.0.0.1';

/** Where to listen. */
exports.address = { host, port: Number(port), backlog: 4096 };

/** Where a relay forwards to. */
exports.upstream = { host, port: Number(to) };

/** The file to serve, and the head that goes before it. */
exports.download = () => ({
  path: to,
  head: `HTTP/1.1 200 OK\r\nContent-Length: ${require('node:fs').statSync(to).size}\r\n\r\n`,
});

/** The key and the certificate of a TLS server. */
exports.identity = () => {
  const pem = require('node:fs').readFileSync(process.env.BENCH_PEM);
  return { key: pem, cert: pem };
};

/** What both HTTP servers answer. */
exports.greeting = 'Hello, world!';

/** Starts the server that the command line names. */
exports.launch = (servers) => {
  // --cpu-prof and its like write their file only on an orderly exit.
  process.on('SIGTERM', () => process.exit());
  servers[kind]();
};
