// An echo server on Bun's native sockets: bun bun.cjs echo|tls-echo PORT
/* global Bun */

// Bun does not buffer what the kernel refuses, so `socket.data` keeps it until the socket drains.
function send(socket, bytes) {
  const sent = Math.max(socket.write(bytes), 0);
  if (sent < bytes.length) socket.data = Buffer.from(bytes.subarray(sent));
}

Bun.listen({
  hostname: '127.0.0.1',
  port: Number(process.argv[3]),
  ...(process.argv[2] === 'tls-echo' && { tls: require('./launch.cjs').identity() }),
  socket: {
    open(socket) {
      socket.setNoDelay(true);
    },
    data(socket, bytes) {
      if (socket.data) socket.data = Buffer.concat([socket.data, bytes]);
      else send(socket, bytes);
    },
    drain(socket) {
      const unsent = socket.data;
      socket.data = undefined;
      if (unsent) send(socket, unsent);
    },
  },
});
