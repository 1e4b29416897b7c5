// An ordinary cluster. Each line on standard input replaces every worker, one at a time, and the end stops them all.
const cluster = require('node:cluster');
const { once } = require('node:events');
const { createServer } = require('node:http');
const { createInterface } = require('node:readline');

const { stats } = require('bufduplex');

async function fork() {
  const worker = cluster.fork();
  const [{ port }] = await once(worker, 'listening');
  return { worker, port };
}

async function retire({ worker }) {
  const [code] = await once(worker.disconnect(), 'exit');
  if (code !== 0) throw new Error(`A worker ended with ${code}`);
}

async function supervise() {
  const workers = await Promise.all([fork(), fork()]);
  console.log(workers[0].port);
  for await (const line of createInterface(process.stdin)) {
    for (const [index, old] of workers.entries()) {
      workers[index] = await fork();
      await retire(old);
    }
    console.log(line);
  }
  await Promise.all(workers.map(retire));
}

if (cluster.isPrimary) {
  supervise();
} else {
  const answer = (_request, response) => response.end(JSON.stringify({ id: cluster.worker.id, ...stats() }));
  createServer(answer).listen(Number(process.env.PORT), '127.0.0.1');
}
