import { checkPrimeSync } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';

import { afterTest } from '../support/cleanup';
import { drain, startNode } from '../support/peers';

async function startJobServer() {
  return /\d+/.exec(await startNode(['out/job-server.js', '0']).line())[0];
}

const isPrime = (text) => /^\d+$/.test(text) && checkPrimeSync(BigInt(text));

test('the job server answers many jobs at once, and no answer interrupts another', async () => {
  const client = net.connect(await startJobServer(), '127.0.0.1');
  const jobs = Array.from({ length: 80 }, (_, id) => `job${id} ${id % 5}`);
  const { bytes, error } = await drain(client.end(jobs.join('\n')));
  expect(error).toBeUndefined();

  const lines = String(bytes).trimEnd().split('\n');
  const answered = [];
  while (lines.length > 0) {
    const job = lines.shift();
    const count = Number(job.split(' ')[1]);
    expect(lines.splice(0, count).filter(isPrime)).toHaveLength(count);
    answered.push(job);
  }
  expect(answered).not.toEqual(jobs);
  expect(answered.sort()).toEqual(jobs.sort());
});

test('a job that fails resets its connection, and the job server goes on', async () => {
  const port = await startJobServer();
  const client = net.connect(port, '127.0.0.1');
  client.write('nonsense\n');
  expect((await drain(client)).error).toMatchObject({ code: 'ECONNRESET' });
  expect(String((await drain(net.connect(port, '127.0.0.1').end('none 0\n'))).bytes)).toBe('none 0\n');
});

test('each caller of the shared client gets its own answer, in the order of asking', async () => {
  const client = startNode(['out/shared-client.js', await startJobServer()]);
  for (const [name, count] of Object.entries({ three: 3, one: 1, two: 2 })) {
    const [label, ...primes] = (await client.line()).split(' ');
    expect([label, ...primes.map(isPrime)]).toEqual([`${name}:`, ...Array(count).fill(true)]);
  }
  expect(await client.exited).toEqual({ code: 0, signal: null, stderr: '' });
});

test('after a bad answer the shared client sends nothing more, and resets', async () => {
  const server = net.createServer().listen(0, '127.0.0.1');
  afterTest(() => server.close());
  await once(server, 'listening');
  const client = startNode(['out/shared-client.js', String(server.address().port)]);
  const [socket] = await once(server, 'connection');
  socket.once('data', () => socket.write('three 3\n7\nnot a number\n'));
  const { bytes, error } = await drain(socket);
  expect([String(bytes), error.code]).toEqual(['three 3\n', 'ECONNRESET']);
  expect(await client.exited).toMatchObject({ code: 1 });
});
