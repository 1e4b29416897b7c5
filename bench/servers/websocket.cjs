const http = require('node:http');
const { WebSocketServer } = require('ws');

/** An HTTP server, not yet listening, on which `ws` sends every message to those that `recipients` names. */
function createWebSocketServer(recipients, server = http.createServer()) {
  const sockets = new WebSocketServer({ server }).on('connection', (socket) => {
    const to = recipients(socket, sockets.clients);
    socket.on('error', () => socket.terminate());
    socket.on('message', (data, binary) => to.forEach((each) => each.send(data, { binary })));
  });
  return server;
}

exports.createWebSocketEcho = (server) => createWebSocketServer((sender) => [sender], server);

exports.createWebSocketBroadcast = () => createWebSocketServer((_sender, all) => all);
