import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';

import { startCluster } from '../node/support';
import { runProgram } from '../process/child';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';

const identity = makeCertificate();
const CONNECTIONS = 16;

// The last word of a reply is the count of our sockets while the server made it.
test.each([
  ['fastify', ['onListen', 'ping 1', '127.0.0.1']],
  ['express', ['ping 1']],
  ['socket.io', ['websocket true']],
  ['ws', ['ping 1']],
  ['http-proxy', ['ping 2', 'far']],
  ['https', ['127.0.0.1 1']],
  ['http2', ['127.0.0.1 1', '127.0.0.1 1']],
  ['cleartext http2', ['127.0.0.1 1', '127.0.0.1 1']],
])('an unchanged %s program runs on our sockets, and ends by itself', async (name, expected) => {
  const env = { NODE_OPTIONS: '--no-deprecation --import bufduplex/register' };
  const outcome = await runProgram('interop/programs/frameworks.js', name, { args: [identity], env });
  expect(outcome).toEqual({ result: expected, stderr: '' });
});

/** Replaces both workers under wrk, and gives the count of requests that failed. */
async function failuresOfRestart(policy, flags, header) {
  const { port, restart, stop } = await startCluster(policy, flags);
  const wrk = spawn('wrk', [
    '-t1',
    `-c${CONNECTIONS}`,
    '-d50',
    '--timeout',
    '30',
    '-H',
    header,
    `http://127.0.0.1:${port}/`,
  ]);
  afterTest(() => wrk.kill('SIGKILL'));
  const output = text(wrk.stdout);
  await once(wrk, 'spawn');
  await restart();
  wrk.kill('SIGINT');
  const report = await output;
  expect(Number(/(\d+) requests in/.exec(report)[1])).toBeGreaterThan(CONNECTIONS);
  expect(await stop()).toEqual({ code: 0, signal: null, stderr: '' });
  const counts = /(Socket errors|Non-2xx or 3xx responses):.*/g;
  return (report.match(counts) ?? [])
    .flatMap((line) => line.match(/ \d+\b/g))
    .reduce((sum, count) => sum + Number(count), 0);
}

describe.each(['rr', 'none'])('a rolling restart with the policy %s', (policy) => {
  test('fails no request of clients that connect for each, as on Node', async () => {
    const failures = [];
    for (const flags of [[], ['--import', 'bufduplex/register']])
      failures.push(await failuresOfRestart(policy, flags, 'Connection: close'));
    expect(failures).toEqual([0, 0]);
  });

  // A closing node:http server drops its idle connections, and a client may just have used one.
  test('fails at most one request for each kept connection that a worker drops, as on Node', async () => {
    const failures = await failuresOfRestart(policy, ['--import', 'bufduplex/register'], 'Connection: keep-alive');
    expect(failures).toBeLessThanOrEqual(2 * CONNECTIONS);
  });
});
