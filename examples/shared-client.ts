// Many callers share one connection, on which only one request may be outstanding.
//
//   node out/shared-client.js [port]
//
// It asks the server of job-server.ts for primes.
import { connect, Lease, type Connection } from 'bufduplex';

// The lease is held from the request to the last line of its answer. If anything fails in between, the lease is
// poisoned and the connection aborted, so no caller can mistake the rest of this answer for its own.
function askForPrimes(shared: Lease<Connection>, name: string, count: number): Promise<bigint[]> {
  return shared.use(async (conn) => {
    const signal = AbortSignal.timeout(30_000);
    const request = `${name} ${count}`;
    await conn.write(`${request}\n`, { signal });
    if ((await conn.readLine({ signal })) !== request) throw new Error(`The server did not answer "${request}"`);

    const primes: bigint[] = [];
    while (primes.length < count) {
      const line = await conn.readLine({ signal });
      if (line === null) throw new Error(`The answer to "${request}" was cut short`);
      primes.push(BigInt(line));
    }
    return primes;
  });
}

async function main(): Promise<void> {
  await using shared = new Lease(await connect({ port: Number(process.argv[2] ?? 7000) }));
  await Promise.all(
    Object.entries({ three: 3, one: 1, two: 2 }).map(async ([name, count]) => {
      console.log(`${name}: ${(await askForPrimes(shared, name, count)).join(' ')}`);
    }),
  );
}

main().catch((error: unknown) => {
  console.error(String(error));
  process.exitCode = 1;
});
