// The same servers on Node's own modules, each written the way a careful Node programmer would.
const net = require('node:net');
const { address, download, greeting, identity, launch, upstream } = require('./launch.cjs');

const options = { noDelay: true, allowHalfOpen: true };

function ignore() {}

function serve(handler) {
  net.createServer(options, (socket) => handler(socket.on('error', ignore))).listen(address);
}

function serveTls(handler) {
  require('node:tls')
    .createServer({ ...options, ...identity() }, (socket) => handler(socket.on('error', ignore)))
    .listen(address);
}

function echoLines(socket, { corked }) {
  let rest = '';
  socket.setEncoding('utf8');
  socket.on('end', () => socket.end());
  socket.on('data', (text) => {
    rest += text;
    if (corked) socket.cork();
    let start = 0;
    for (let end; (end = rest.indexOf('\n', start) + 1) > 0; start = end) socket.write(rest.slice(start, end));
    if (corked) socket.uncork();
    rest = rest.slice(start);
  });
}

function forward(socket) {
  const far = net.connect({ ...options, ...upstream });
  far.on('error', () => socket.destroy());
  socket.on('error', () => far.destroy());
  socket.pipe(far).pipe(socket);
}

function serveFile({ path, head }) {
  const { createReadStream } = require('node:fs');
  serve((socket) => {
    socket.on('data', () => {
      socket.pause().write(head);
      createReadStream(path)
        .on('end', () => socket.resume())
        .pipe(socket, { end: false });
    });
  });
}

function proxyHttp() {
  const http = require('node:http');
  const agent = new http.Agent({ keepAlive: true });
  const server = http.createServer((request, response) => {
    const { method, url: path, headers } = request;
    const forwarded = http.request({ ...upstream, method, path, headers, agent }, (reply) => {
      reply.on('error', () => response.destroy()).pipe(response.writeHead(reply.statusCode, reply.headers));
    });
    response.on('close', () => response.writableFinished || forwarded.destroy());
    request.pipe(forwarded.on('error', () => response.destroy()));
  });
  server.listen(address);
}

function greet(request, response) {
  response.writeHead(200, { 'Content-Type': 'text/plain', 'Content-Length': greeting.length });
  response.end(greeting);
}

function serveLargeReplies(body) {
  require('node:http')
    .createServer((_request, response) => response.end(body))
    .listen(address);
}

launch({
  echo: () => serve((socket) => socket.pipe(socket)),
  lines: () => serve((socket) => echoLines(socket, { corked: false })),
  'lines-corked': () => serve((socket) => echoLines(socket, { corked: true })),
  relay: () => serve(forward),
  file: () => serveFile(download()),
  websocket: () => require('./websocket.cjs').createWebSocketEcho().listen(address),
  broadcast: () => require('./websocket.cjs').createWebSocketBroadcast().listen(address),
  'tls-echo': () => serveTls((socket) => socket.pipe(socket)),
  'tls-relay': () => serveTls(forward),
  'tls-websocket': () =>
    require('./websocket.cjs').createWebSocketEcho(require('node:https').createServer(identity())).listen(address),
  http: () => require('node:http').createServer(greet).listen(address),
  'http-large': () => serveLargeReplies(Buffer.alloc(100_000, 'a')),
  'http-proxy': proxyHttp,
});
