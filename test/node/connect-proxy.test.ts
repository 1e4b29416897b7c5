import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { text } from 'node:stream/consumers';

import { countDescriptorsOf } from '../support/descriptors';
import { drain, startNode } from '../support/peers';
import { until } from '../support/wait';
import { dial, digest, listenOnNode, refusingPort, startExample } from './support';

const ESTABLISHED = 'HTTP/1.1 200 Connection Established\r\n\r\n';
const connectTo = (target) => `CONNECT ${target} HTTP/1.1\r\nHost: ${target}\r\n\r\n`;

/** The proxy, allowed to reach a server that answers its whole input with a digest, and a port that refuses. */
async function start(args = []) {
  const origin = net.createServer({ allowHalfOpen: true }, async (socket) =>
    socket.end(digest((await drain(socket)).bytes)),
  );
  const [target, dead] = [`127.0.0.1:${await listenOnNode(origin)}`, `127.0.0.1:${await refusingPort()}`];
  const proxy = await startExample('connect-proxy', ['--port', '0', '--allow', target, '--allow', dead, ...args]);
  const idle = countDescriptorsOf(proxy.child.pid);
  const becomesIdle = () => until(() => countDescriptorsOf(proxy.child.pid) === idle);
  return { ...proxy, origin, target, dead, becomesIdle };
}

test('bytes sent along with the CONNECT head arrive once', async () => {
  const { port, target, becomesIdle } = await start();
  for (const size of [0, 5, 3 << 20]) {
    const data = randomBytes(size);
    const client = (await dial({ port })).end(Buffer.concat([Buffer.from(connectTo(target)), data]));
    expect(await text(client)).toBe(ESTABLISHED + digest(data));
  }
  await becomesIdle();
});

test('a refused request gets its status and leaves no descriptor, though the client stays open', async () => {
  const { port, origin, target, dead, becomesIdle } = await start();
  const reached = jest.fn();
  origin.on('connection', reached);
  const requests = [
    [403, connectTo(target.replace('127.0.0.1', 'localhost'))],
    [403, `${connectTo(`127.0.0.1:${port}`)}early bytes`],
    [502, connectTo(dead)],
    [405, 'GET / HTTP/1.1\r\nHost: test\r\n\r\n'],
    [400, 'nonsense\r\n\r\n'],
  ];
  for (const [status, request] of requests) {
    const client = await dial({ port });
    client.write(request);
    expect(String((await drain(client)).bytes)).toMatch(`HTTP/1.1 ${status} `);
  }
  await becomesIdle();
  expect(reached).not.toHaveBeenCalled();
});

test('clients that reset behind their request leave no descriptor', async () => {
  const { port, target, becomesIdle } = await start();
  for (let count = 0; count < 50; count++) {
    const client = await dial({ port });
    client.write(connectTo(target), () => client.resetAndDestroy());
  }
  expect(await text((await dial({ port })).end(connectTo(target)))).toMatch(ESTABLISHED);
  await becomesIdle();
});

test('SIGTERM resets a tunnel that outlasts the grace', async () => {
  const { port, target, child, exited } = await start(['--grace', '20']);
  const client = await dial({ port });
  client.write(connectTo(target));
  await once(client, 'data');
  child.kill('SIGTERM');
  expect([(await drain(client)).error.code, (await exited).code]).toEqual(['ECONNRESET', 0]);
});

test.each(['example.test', './path'])('--allow %s is refused', async (target) => {
  const { code, stderr } = await startNode(['out/connect-proxy.js', '--allow', target]).exited;
  expect([code, stderr]).toEqual([2, expect.stringContaining('HOST:PORT')]);
});
