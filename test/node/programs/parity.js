// What a program can see of its sockets. Each scenario leaves nothing open, so its process ends by itself.
const { AsyncLocalStorage } = require('node:async_hooks');
const diagnostics = require('node:diagnostics_channel');
const { once } = require('node:events');
const http = require('node:http');
const http2 = require('node:http2');
const https = require('node:https');
const net = require('node:net');
const { text } = require('node:stream/consumers');
const tls = require('node:tls');

const { accepted, addressOf, event, ignore, KINDS, onBoth } = require('./support');

const HUGE = 12 << 20;
const range = (count) => Array.from({ length: count }, (_, index) => index);
const closed = (server) => new Promise((resolve) => server.close(resolve));

/** The messages of the uncaught exceptions during `task`. */
async function uncaughtDuring(task) {
  const messages = [];
  const note = ({ message }) => messages.push(message);
  process.on('uncaughtException', note);
  await task();
  process.off('uncaughtException', note);
  return messages;
}

function logOrder(log, name) {
  log.push(name);
  Promise.resolve().then(() => log.push('promise'));
  process.nextTick(() => log.push('tick'));
}

module.exports = onBoth({
  async echoToDepartedClient(kind) {
    const [socket, peer] = await accepted(kind);
    peer.write('ping\n', () => peer.destroy());
    return event(socket.pipe(socket), 'close');
  },

  async throwingListeners(kind) {
    const fail = (name) => () => {
      throw new Error(name);
    };
    return uncaughtDuring(async () => {
      const server = net.createServer().on('listening', fail('listening'));
      const listening = kind.listen(server).catch(ignore);
      await new Promise((resolve) => server.prependListener('listening', resolve));
      const peer = net.connect(addressOf(server));
      const socket = await new Promise((resolve) =>
        server.on('connection', resolve).on('connection', fail('connection')),
      );
      socket.on('data', (chunk) => {
        if (String(chunk) === 'one') peer.end('two');
        throw new Error(String(chunk));
      });
      socket.write('x', () => peer.resume().write('one'));
      await Promise.all([event(socket, 'close'), closed(server), kind === KINDS.ours && listening]);
    });
  },

  /** The clients connect and write before the server's event loop next polls, so their events arrive together. */
  async ticksBetweenSockets(kind) {
    const log = [];
    const server = net.createServer((socket) => {
      logOrder(log, 'event');
      socket.on('data', () => logOrder(log, 'event'));
    });
    await kind.listen(server);
    await Promise.all(range(4).map(() => event(net.connect(addressOf(server)).end('x'), 'close')));
    await closed(server);
    return log.join(' ');
  },

  async writeCallbackOrder(kind) {
    const log = [];
    const [socket, peer] = await accepted(kind);
    socket.on('data', () => {
      socket.write('x', () => log.push('written'));
      logOrder(log, 'data');
      setImmediate(() => log.push('immediate'));
      socket.destroy();
    });
    peer.resume().end('x');
    await event(socket, 'close');
    return log;
  },

  async contextOfWriteCallbacks(kind) {
    const storage = new AsyncLocalStorage();
    const seen = [];
    const server = net.createServer((socket) => {
      socket.on('data', (chunk) => {
        for (const size of [1, HUGE]) {
          const name = `${chunk} ${size}`;
          storage.run(name, () => socket.write(Buffer.alloc(size), () => seen.push(storage.getStore() === name)));
        }
      });
    });
    await kind.listen(server);
    await Promise.all(range(3).map((id) => event(net.connect(addressOf(server)).resume().end(`${id}`), 'close')));
    await closed(server);
    return seen;
  },

  async contextOfReusedSocket(kind) {
    const storage = new AsyncLocalStorage();
    const server = http.createServer((_request, response) => response.end());
    server.on('upgrade', (_request, socket) => {
      socket.write('HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\n');
      socket.once('data', () => socket.end('message'));
    });
    await KINDS.node.listen(server);
    const agent = new (kind === KINDS.ours ? require('bufduplex/node').Agent : http.Agent)({
      keepAlive: true,
      maxSockets: 1,
    });
    const get = (headers) => http.get({ ...addressOf(server), agent, headers });
    const upgrade = async () => {
      const [, socket] = await once(get({ Connection: 'Upgrade', Upgrade: 'x' }), 'upgrade');
      return new Promise((resolve) => socket.on('data', () => resolve(storage.getStore())).write('go'));
    };
    const plain = () =>
      storage.run('alice', () =>
        event(
          get().on('response', (response) => response.resume()),
          'close',
        ),
      );
    await plain();
    const pooled = await storage.run('bob', upgrade);
    const [, queued] = await Promise.all([plain(), storage.run('carol', upgrade)]);
    await closed(server);
    return [pooled, queued];
  },

  /** With several clients at once, callbacks wait for a batch. */
  async kernelHasBytesAtCallback(kind) {
    const unsent = [];
    const server = net.createServer((socket) => {
      const sent = () => socket._handle.socket?.bytesWritten ?? socket._handle.bytesWritten;
      socket.on('data', () => socket.write('reply', () => unsent.push(5 - sent())));
    });
    await kind.listen(server);
    await Promise.all(range(4).map(() => event(net.connect(addressOf(server)).resume().end('x'), 'close')));
    await closed(server);
    return unsent;
  },

  async refusalsOverTls(kind, identity) {
    const server = https.createServer(identity).on('upgrade', (_request, socket) => {
      socket.write('HTTP/1.1 401 Unauthorized\r\n\r\n');
      socket.destroy();
    });
    await kind.listen(server);
    const secureContext = tls.createSecureContext({ ca: identity.cert });
    const ask = async () => {
      const client = tls.connect({ ...addressOf(server), secureContext }).setNoDelay();
      await once(client, 'secureConnect');
      client.write('GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\n');
      return (await text(client)).includes('401');
    };
    let answered = 0;
    for (const size of [1, 1, 1, 1, 8, 8]) answered += (await Promise.all(range(size).map(ask))).filter(Boolean).length;
    await closed(server);
    return answered;
  },

  async lastFramesOfHttp2(kind, ending) {
    const server = http2.createServer().on('stream', (stream) => {
      const { session } = stream;
      stream.on('error', ignore).respond({ ':status': 200, peer: session.socket.remoteAddress });
      if (ending === 'close') stream.end('body', () => session.close());
      else stream.end('body', () => setImmediate(() => session.destroy(new Error('enough'), 11)));
      session.on('error', ignore);
    });
    await kind.listen(server);
    const client = http2.connect(`http://127.0.0.1:${server.address().port}`).on('error', ignore);
    const request = client.request().on('error', ignore).resume();
    const [{ peer }, code] = await Promise.all([event(request, 'response'), event(client, 'goaway')]);
    await closed(server);
    return [peer, code];
  },

  async destroyStopsInput(kind) {
    const [socket, peer] = await accepted(kind);
    socket.write('bye');
    socket.destroy();
    const reply = String(await event(peer, 'data'));
    const sending = setInterval(() => peer.write('more'), 5);
    await event(peer, 'close');
    clearInterval(sending);
    return reply;
  },

  /** Only the check that the process ends by itself matters. */
  async idleSocketsHoldNothing(kind) {
    const [unread, departed] = await accepted(kind, { halfOpenTimeout: 0 });
    unread.on('error', ignore);
    await new Promise((resolve) => departed.end('nobody reads this', resolve));
    departed.unref();
    const [stuck, deaf] = await accepted(kind, { closeTimeout: 0 });
    stuck.write(Buffer.alloc(HUGE));
    deaf.unref();
    return event(stuck.destroy(), 'close');
  },

  async chunksOwnTheirMemory(kind) {
    const [socket, peer] = await accepted(kind);
    const sizes = [];
    for (const size of [20_000, 20, 900]) {
      peer.write(Buffer.alloc(size));
      const chunk = await event(socket, 'data');
      sizes.push([chunk.length, chunk.buffer.byteLength]);
    }
    peer.resume().end();
    return sizes;
  },

  async diagnosticsChannels(kind) {
    const published = [];
    const note = ({ socket }) => published.push(socket);
    for (const side of ['client', 'server']) diagnostics.subscribe(`net.${side}.socket`, note);
    const server = net.createServer();
    await kind.listen(server);
    const client = kind.connect(addressOf(server)).end();
    const [[socket]] = await Promise.all([once(server, 'connection'), once(client, 'close')]);
    for (const side of ['client', 'server']) diagnostics.unsubscribe(`net.${side}.socket`, note);
    await closed(server);
    return published.map((each) => [client, socket].indexOf(each));
  },

  async noConnectionsAllowed(kind) {
    const server = Object.assign(net.createServer(), { maxConnections: 0 });
    await kind.listen(server);
    net.connect(addressOf(server)).on('error', ignore).end();
    const outcome = await Promise.race(['drop', 'connection'].map((name) => event(server, name).then(() => name)));
    await closed(server);
    return outcome;
  },

  async countsConnections(kind) {
    const server = net.createServer();
    const count = () => new Promise((resolve) => server.getConnections((_error, number) => resolve(number)));
    await kind.listen(server);
    const peer = net.connect({ ...addressOf(server), allowHalfOpen: true }).resume();
    const [socket] = await once(server, 'connection');
    const before = await count();
    socket.write('x');
    socket.destroy();
    const after = await count();
    let closes = 0;
    await closed(server.on('close', () => closes++));
    await event(peer.end(), 'close');
    return [before, after, closes];
  },

  async noConnectionAfterClose(kind) {
    let connections = 0;
    const server = net.createServer((socket) => {
      connections++;
      server.close();
      socket.end();
    });
    await kind.listen(server);
    const address = addressOf(server);
    await Promise.all(range(3).map(() => event(net.connect(address).on('error', ignore).resume(), 'close')));
    return connections;
  },

  async connecting(kind, host, listens) {
    const server = net.createServer((socket) => socket.pipe(socket));
    await KINDS.node.listen(server);
    const { port } = server.address();
    const holder = listens ? undefined : net.connect(port, '127.0.0.1');
    if (holder) await once(holder, 'connect');
    const found = [{ address: '127.0.0.1', family: 4 }];
    const lookup = (_name, { all }, callback) =>
      setImmediate(() => callback(null, ...(all ? [found] : ['127.0.0.1', 4])));
    const socket = kind.connect({ host, port: String(holder?.localPort ?? port), lookup });
    const log = [[socket.connecting, socket.pending, socket.readyState]];
    const shown = (value) => value?.code ?? (value === port || value === holder?.localPort ? 'port' : String(value));
    for (const name of [
      'lookup',
      'connectionAttempt',
      'connectionAttemptFailed',
      'connect',
      'ready',
      'data',
      'error',
    ]) {
      socket.on(name, (...args) => log.push([name, ...args.map(shown)].join(' ')));
    }
    socket.end('early');
    log.push(socket.bytesWritten);
    log.push(await event(socket, 'close'));
    holder?.destroy();
    await closed(server);
    return log;
  },

  async destroyedAtLookup(kind) {
    let connections = 0;
    const server = net.createServer(() => connections++);
    await KINDS.node.listen(server);
    const socket = kind.connect({ host: 'localhost', family: 4, port: server.address().port });
    const written = new Promise((resolve) => socket.write('x', resolve));
    await event(
      socket.on('lookup', () => socket.destroy()),
      'close',
    );
    await event(net.connect(addressOf(server)).end(), 'close');
    await closed(server);
    return [(await written).code, connections];
  },

  async connectOptions(kind) {
    const server = net.createServer((socket) => socket.on('error', ignore).end(String(socket.remotePort)));
    await KINDS.node.listen(server);
    const spare = net.createServer();
    await KINDS.node.listen(spare);
    const localPort = spare.address().port;
    await closed(spare);
    const socket = kind.connect({ ...addressOf(server), localPort });
    const [from] = await Promise.all([text(socket), event(socket, 'close')]);
    const again = await text(socket.connect(addressOf(server)));
    const cancelled = await event(kind.connect({ ...addressOf(server), signal: AbortSignal.abort() }), 'error');
    const refusals = [{}, { port: 70_000 }, { port: 'http' }, { port: 1, localAddress: 'me' }].map((options) => {
      try {
        return kind.connect(options);
      } catch ({ name, code }) {
        return `${name} ${code}`;
      }
    });
    await closed(server);
    return [Number(from) === localPort, again !== '', cancelled.name, ...refusals];
  },
});
