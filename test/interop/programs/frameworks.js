// Programs as their packages' manuals write them. Their one use of bufduplex is to count its sockets at the server.
const { once } = require('node:events');
const http = require('node:http');
const http2 = require('node:http2');
const https = require('node:https');
const { text } = require('node:stream/consumers');

const { WebSocket, WebSocketServer } = require('ws');

const HOST = '127.0.0.1';
const ours = () => String(require('bufduplex').stats().sockets);
const origin = (scheme, server) => `${scheme}://${HOST}:${server.address().port}`;
const listening = (server) => once(server.listen(0, HOST), 'listening');
const closed = (server) => new Promise((resolve) => server.close(resolve));
const answer = (client) => client.on('message', (message) => client.send(`${message} ${ours()}`));

async function ask(url) {
  const client = new WebSocket(url);
  await once(client, 'open');
  client.send('ping');
  const [reply] = await once(client, 'message');
  client.close();
  await once(client, 'close');
  return String(reply);
}

async function get(client, url, options) {
  const [response] = await once(client.get(url, { agent: false, ...options }), 'response');
  return text(response);
}

async function overHttp2(server, scheme, options) {
  await listening(
    server.on('request', (request, response) => response.end(`${request.socket.remoteAddress} ${ours()}`)),
  );
  const session = http2.connect(origin(scheme, server), options);
  const replies = await Promise.all([text(session.request()), text(session.request())]);
  session.close();
  await closed(server);
  return replies;
}

module.exports = {
  async fastify() {
    const hooks = [];
    const app = require('fastify')();
    await app.register(require('@fastify/websocket'));
    app.addHook('onListen', async () => hooks.push('onListen'));
    app.get('/', async (request) => request.ip);
    app.get('/ws', { websocket: true }, answer);
    const url = await app.listen({ host: HOST, port: 0 });
    const replies = [await ask(`${url.replace('http', 'ws')}/ws`), await get(http, url)];
    await app.close();
    return [...hooks, ...replies];
  },

  async express() {
    const express = require('express');
    const app = express().post('/', express.json(), ({ body }, response) => response.send(`${body.word} ${ours()}`));
    return [(await require('supertest')(app).post('/').send({ word: 'ping' }).expect(200)).text];
  },

  async 'socket.io'() {
    const server = http.createServer();
    const io = new (require('socket.io').Server)(server);
    io.on('connection', (socket) => socket.on('ping', (reply) => reply(`${socket.conn.transport.name} ${ours() > 0}`)));
    await listening(server);
    const client = require('socket.io-client').io(origin('http', server));
    await Promise.all([once(client, 'connect'), once(client.io.engine, 'upgrade')]);
    const reply = await client.emitWithAck('ping');
    client.close();
    await io.close();
    return [reply];
  },

  async ws() {
    const server = new WebSocketServer({ host: HOST, port: 0 }).on('connection', answer);
    await once(server, 'listening');
    const reply = await ask(origin('ws', server));
    server.close();
    return [reply];
  },

  async 'http-proxy'() {
    const far = http.createServer((_request, response) => response.end('far'));
    new WebSocketServer({ server: far }).on('connection', answer);
    await listening(far);
    const proxy = require('http-proxy').createProxyServer({ target: origin('http', far) });
    const near = http.createServer((request, response) => proxy.web(request, response));
    await listening(near.on('upgrade', (request, socket, head) => proxy.ws(request, socket, head)));
    const replies = [await ask(origin('ws', near)), await get(http, origin('http', near))];
    await Promise.all([closed(near), closed(far)]);
    return replies;
  },

  async https(identity) {
    const server = https.createServer(identity, ({ socket }, response) =>
      response.end(`${socket.remoteAddress} ${ours()}`),
    );
    await listening(server);
    const reply = await get(https, origin('https', server), { ca: identity.cert });
    await closed(server);
    return [reply];
  },

  http2: (identity) => overHttp2(http2.createSecureServer(identity), 'https', { ca: identity.cert }),
  'cleartext http2': () => overHttp2(http2.createServer(), 'http'),
};
