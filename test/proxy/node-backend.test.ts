import { backend, connect, copy, listen, peekClientHello, relay, serve } from 'bufduplex';

import { expectBytes, noise } from '../conformance/support';
import { scratchFile } from '../support/peers';
import { helloOfNode } from './support';

process.env.BUFDUPLEX_BACKEND = 'node';

test('over node:net, a router takes a header and a hello, and limits a file that is copied back', async () => {
  const [data, hello] = [noise(200_000), await helloOfNode({ servername: 'a.example' })];
  const file = scratchFile(data);
  const proxyProtocol = { source: { host: '192.0.2.1', port: 1 }, destination: { host: '192.0.2.2', port: 2 } };
  const seen = [];
  await using origin = await listen({ port: 0 });
  await using router = await serve({ port: 0, proxyProtocol: true }, async (conn) => {
    seen.push(conn.inner.remoteAddress, (await peekClientHello(conn)).servername);
    await relay(conn, await connect(origin.address), { rateLimit: { aToB: 1_000_000 } });
  });

  const began = performance.now();
  await using client = await connect({ ...router.address, proxyProtocol });
  void client.write(hello);
  const sending = Promise.all([client.sendFile(file), client.end()]);
  await using far = await origin.accept();
  const [echoed] = await Promise.all([client.readToEnd(), copy(far, far).then(() => far.end()), sending]);
  expectBytes(echoed, Buffer.concat([hello, data]));
  expect(performance.now() - began).toBeGreaterThan(150);
  expect([backend(), ...seen]).toEqual(['node', proxyProtocol.source, 'a.example']);
});
