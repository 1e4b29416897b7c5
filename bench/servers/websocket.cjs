const http = require('node:http');
const { WebSocketServer } = require('ws');

/** An HTTP server, not yet listening, on which `ws` echoes every message. */
exports.createWebSocketEcho = () => {
  const server = http.createServer();
  new WebSocketServer({ server }).on('connection', (socket) => {
    socket.on('error', () => socket.terminate());
    socket.on('message', (data, binary) => socket.send(data, { binary }));
  });
  return server;
};
