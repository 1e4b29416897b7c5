// Servers as existing programs have them, not yet listening. Both contenders run the same ones.
const { execFileSync } = require('node:child_process');
const { greeting } = require('./launch.cjs');

function answering(body) {
  return (_request, response) => {
    response.writeHead(200, { 'Content-Type': 'text/plain', 'Content-Length': body.length });
    response.end(body);
  };
}

function https() {
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=localhost -days 1';
  const pem = execFileSync('openssl', request.split(' '), { stdio: 'pipe' });
  return require('node:https').createServer({ key: pem, cert: pem }, answering(greeting));
}

const programs = {
  'node-http': () => require('node:http').createServer(answering(greeting)),
  'node-http-large': () => require('node:http').createServer(answering(Buffer.alloc(100_000, 'a'))),
  'node-https': https,
};

/** Each program as a function that passes its server to `listen`. */
exports.programsWith = (listen) =>
  Object.fromEntries(Object.entries(programs).map(([name, create]) => [name, () => listen(create())]));
