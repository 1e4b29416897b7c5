// A `ws` echo and broadcast server. `attach`, in place of `server.listen`, puts it on bufduplex's descriptors.
import { readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import type { Socket } from 'node:net';

import { attach } from 'bufduplex/node';
import { WebSocketServer, type RawData, type WebSocket } from 'ws';

import { onStopSignal, parseAddress, parseInteger, readIdentity, runCommand, showAddress } from './command';

const USAGE = `Usage: npm run example:websocket -- [options]

A message sent to ws://ADDRESS/broadcast goes to every client there; on any other path it is echoed.
A plain HTTP request gets the server's counts of clients and descriptors.

  --listen ADDRESS      PORT (on 127.0.0.1) or HOST:PORT; port 0 for a free one (default 8080)
  --key FILE            with --cert, serve wss and https with this private key
  --cert FILE           the certificate, and then its intermediates
  --max-backlog BYTES   a client that falls further behind than this is reset (default 8388608)
  --heartbeat MS        a client that is silent for this long is pinged, and after as long again
                        dropped (default 30000). A client may ask for less with ?heartbeat=MS
  -h, --help            show this text`;

const MAX_MESSAGE = 16 << 20;
const MIN_HEARTBEAT = 10;
const GRACE = 5000;
const GOING_AWAY = 1001;

type Send = (message: RawData, binary: boolean) => void;

function dropWhenSilent(client: WebSocket, socket: Socket, heartbeat: number): void {
  let seen = socket.bytesRead;
  let pinged = false;
  const timer = setInterval(() => {
    const silent = socket.bytesRead === seen;
    if (silent && pinged) client.terminate();
    else if (silent) client.ping();
    seen = socket.bytesRead;
    pinged = silent;
  }, heartbeat);
  client.on('close', () => clearInterval(timer));
}

void runCommand(USAGE, ['listen', 'key', 'cert', 'max-backlog', 'heartbeat'], async (flags) => {
  const address = parseAddress('listen', flags.listen?.at(-1) ?? '8080', 0);
  const maxBacklog = parseInteger('max-backlog', flags['max-backlog']?.at(-1) ?? '8388608', 0);
  const heartbeat = parseInteger('heartbeat', flags.heartbeat?.at(-1) ?? '30000', MIN_HEARTBEAT);
  const tls = readIdentity(flags);
  const room = new Set<Send>();

  const httpServer = createServer((_request, response) => {
    const counts = { clients: sockets.clients.size, descriptors: readdirSync('/dev/fd').length };
    response.writeHead(200, { 'Content-Type': 'application/json', Connection: 'close' }).end(JSON.stringify(counts));
  });
  const sockets = new WebSocketServer({ server: httpServer, maxPayload: MAX_MESSAGE });

  sockets.on('connection', (client, { socket, url }) => {
    const [path, query] = String(url).split('?');
    const asked = Number(new URLSearchParams(query).get('heartbeat')) || heartbeat;
    dropWhenSilent(client, socket, Math.min(heartbeat, Math.max(MIN_HEARTBEAT, asked)));

    const keepsUp = (): boolean => {
      // `terminate()` would wait to deliver what was written, to a client that is not reading it.
      if (client.bufferedAmount > maxBacklog) socket.resetAndDestroy();
      return !socket.destroyed;
    };
    const send: Send = (message, binary) => {
      if (keepsUp()) client.send(message, { binary });
    };
    // `ws` closes a client that breaks the protocol; the listener only keeps that from ending the process.
    client.on('error', (error) => console.error(`Client failed: ${error.message}`));
    // Pongs pile up like any other output.
    client.on('ping', keepsUp);
    if (path === '/broadcast') {
      room.add(send);
      client.on('close', () => room.delete(send));
      client.on('message', (message, binary) => room.forEach((sendTo) => sendTo(message, binary)));
    } else {
      client.on('message', send);
    }
  });

  const server = await attach(httpServer, { ...address, tls });

  onStopSignal(GRACE, (grace) => {
    for (const client of sockets.clients) client.close(GOING_AWAY);
    void server.close({ grace });
  });
  console.log(`Listening on ${tls ? 'wss' : 'ws'}://${showAddress(server.address)}`);
});
