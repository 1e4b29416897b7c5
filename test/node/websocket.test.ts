import { randomBytes } from 'node:crypto';
import { on, once } from 'node:events';
import https from 'node:https';
import { promisify } from 'node:util';

import { BufDuplexer, fromMessages } from 'bufduplex';
import { Agent } from 'bufduplex/node';
import { WebSocket, WebSocketServer } from 'ws';

import { runRound } from '../../examples/websocket-round';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { countDescriptorsOf } from '../support/descriptors';
import { until } from '../support/wait';
import { attached, digest, event, startExample } from './support';

const start = (args = [], options = undefined) => startExample('websocket', ['--listen', '0', ...args], options);

async function open(url, options = {}) {
  const client = new WebSocket(url, options).on('error', () => {});
  afterTest(() => client.terminate());
  await once(client, 'open');
  return client;
}

async function exchange(client, message) {
  client.send(message);
  return once(client, 'message');
}

test('20,000 clients that end in every way leave no descriptor, under a limit of 1,024', async () => {
  const { child, port } = await start([], { maxDescriptors: 1024 });
  const count = () => countDescriptorsOf(child.pid);
  const initial = count();
  for (let round = 0; round < 10; round++) {
    const { endings, peak, after } = await runRound(port, count);
    expect(endings).toEqual({ close: 500, fin: 500, reset: 500, silence: 500 });
    expect(peak).toBeGreaterThan(initial);
    expect(after).toBe(initial);
  }
}, 300_000);

test.each([
  ['node:net', () => undefined],
  ['our Agent', () => new Agent()],
])('the ws client on %s gets text, binary, fragments and pings back, and a clean close', async (_, agent) => {
  const client = await open(`ws://127.0.0.1:${(await start()).port}`, { agent: agent() });
  expect(await exchange(client, 'héllo')).toEqual([Buffer.from('héllo'), false]);
  for (const size of [0, 125, 126, 65_536, 5 << 20]) {
    const data = randomBytes(size);
    const [echo, binary] = await exchange(client, data);
    expect([digest(echo), binary]).toEqual([digest(data), true]);
  }
  client.send('frag', { fin: false });
  expect(String((await exchange(client, 'ment'))[0])).toBe('fragment');
  client.ping('there?');
  expect(String(await once(client, 'pong'))).toBe('there?');
  client.close(1000);
  expect(await event(client, 'close')).toBe(1000);
});

test('a broadcast drops the consumer that does not read, and the others miss nothing', async () => {
  const { child, port } = await start(['--max-backlog', '1000000']);
  const url = `ws://127.0.0.1:${port}/broadcast`;
  const [sender, listener] = [await open(url), await open(url)];
  const withoutSlow = countDescriptorsOf(child.pid);
  const slow = await open(url);
  slow.pause();
  let sent = 0;
  do {
    const message = randomBytes(256 << 10);
    const [[own], [other]] = await Promise.all([exchange(sender, message), once(listener, 'message')]);
    expect(own.equals(message) && other.equals(message)).toBe(true);
    expect(++sent).toBeLessThan(1000);
  } while (countDescriptorsOf(child.pid) > withoutSlow);
  slow.resume();
  expect(await event(slow, 'close')).toBe(1006);
  expect(String((await exchange(sender, 'still on'))[0])).toBe('still on');
});

test('a client that answers pings is kept, and SIGTERM says goodbye to it', async () => {
  const { child, port, exited } = await start(['--heartbeat', '500']);
  const client = await open(`ws://127.0.0.1:${port}`);
  const closed = event(client, 'close');
  for (let pings = 0; pings < 2; pings++) await Promise.race([once(client, 'ping'), closed]);
  child.kill('SIGTERM');
  expect([await closed, await exited]).toEqual([1001, { code: 0, signal: null, stderr: '' }]);
});

test('ws works on an attached HTTPS server', async () => {
  const identity = makeCertificate();
  const server = https.createServer(identity);
  new WebSocketServer({ server }).on('connection', (socket) => socket.on('message', (data) => socket.send(data)));
  const ours = await attached(server);
  const client = await open(`wss://127.0.0.1:${ours.address.port}`, { ca: identity.cert });
  const data = randomBytes(1 << 20);
  expect(digest((await exchange(client, data))[0])).toBe(digest(data));
  client.close(1000);
  expect(await event(client, 'close')).toBe(1000);
  await until(() => ours.connections === 0);
});

test('fromMessages carries bytes over a WebSocket', async () => {
  const client = await open(`ws://127.0.0.1:${(await start()).port}`);
  async function* payloads(events) {
    for await (const [data] of events) yield data;
  }
  const conn = new BufDuplexer(
    fromMessages(payloads(on(client, 'message')), {
      send: promisify(client.send.bind(client)),
      close: () => Promise.all([once(client, 'close'), client.close(1000)]),
    }),
  );
  const data = randomBytes(3 << 20);
  void conn.write(['a line\n', data]);
  expect(await conn.readLine()).toBe('a line');
  expect(digest(await conn.readExact(data.length))).toBe(digest(data));
  await conn.close();
  expect(client.readyState).toBe(WebSocket.CLOSED);
});
