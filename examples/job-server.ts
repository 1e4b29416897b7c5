// Many tasks answer through one leased write half.
//
//   node out/job-server.js [port]
//
// A job is the line "NAME COUNT". Its answer is that line again and then COUNT random primes, one on each line.
// Jobs run at the same time and are answered as they finish.
import { generatePrime } from 'node:crypto';
import { promisify } from 'node:util';

import { Lease, serve, type Connection, type OwnedWriteHalf } from 'bufduplex';

const MAX_RUNNING_JOBS = 32;
const randomPrime = promisify<number, { bigint: true }, bigint>(generatePrime);

async function runJob(job: string, output: Lease<OwnedWriteHalf>): Promise<void> {
  const count = /^\w+ (\d{1,3})$/.exec(job)?.[1];
  if (count === undefined) throw new Error(`Expected "NAME COUNT" with a count below 1000, not ${JSON.stringify(job)}`);
  const primes = await Promise.all(Array.from({ length: Number(count) }, () => randomPrime(64, { bigint: true })));

  // Any of these writes may wait for a slow client. The lease keeps other answers from slipping in between.
  await output.use(async (writer) => {
    await writer.write(`${job}\n`);
    for (const prime of primes) await writer.write(`${prime}\n`);
  });
}

async function handle(conn: Connection): Promise<void> {
  const [reader, writer] = conn.split();
  const output = new Lease(writer);
  const running = new Set<Promise<unknown>>();
  for await (const line of reader.lines({ limit: 100 })) {
    const job: Promise<unknown> = runJob(line, output)
      .catch((error: unknown) => output.abort(error))
      .then(() => running.delete(job));
    running.add(job);
    if (running.size === MAX_RUNNING_JOBS) await Promise.race(running);
  }
  await Promise.all(running);
}

void serve({ port: Number(process.argv[2] ?? 7000) }, handle).then((server) => {
  console.log(`Listening on port ${String(server.address.port)}`);
});
