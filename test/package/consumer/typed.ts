import { connect, relay, serve, type Connection } from 'bufduplex';
import { HttpConnection } from 'bufduplex/http';
import { toNodeStream } from 'bufduplex/node';

export function misuse(conn: Connection): void {
  // @ts-expect-error A port is a number or digits.
  void connect({ port: true });
  // @ts-expect-error A stream has no readLine.
  void toNodeStream(conn).readLine();
  // @ts-expect-error It takes a connection.
  new HttpConnection(80);
}

async function main(): Promise<void> {
  await using origin = await serve({ port: 0 }, async (conn) => {
    await conn.write(`${await conn.readLine()} and back\n`);
  });
  await using proxy = await serve({ port: 0 }, async (client) => {
    await using upstream = await connect(origin.address);
    await relay(client, upstream);
  });
  await using conn = await connect(proxy.address);
  await conn.write('there\n');
  console.log(JSON.stringify(await conn.readLine()));
}

void main();
