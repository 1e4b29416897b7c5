import { once } from 'node:events';
import net from 'node:net';
import { text } from 'node:stream/consumers';

import { serve } from 'bufduplex';

import { addon } from '../../lib/addon/descriptor';
import { afterTest } from '../support/cleanup';
import { drain, startNode, withNodePeer } from '../support/peers';

/** Each of these calls is one system call. */
function countSends() {
  const spies = [jest.spyOn(addon(), 'send'), jest.spyOn(addon(), 'sendChunks')];
  afterTest(() => spies.forEach((spy) => spy.mockRestore()));
  return () => spies.reduce((total, spy) => total + spy.mock.calls.length, 0);
}

test.each(['after a read', 'in a timer'])('ten small writes in one turn, %s, are one system call', async (when) => {
  const [conn, peer] = await withNodePeer();
  if (when === 'after a read') await Promise.all([conn.read(), peer.write('go')]);
  else await new Promise((done) => setTimeout(done));
  const sends = countSends();
  for (let digit = 0; digit < 10; digit++) await conn.write(String(digit));
  expect(String(await once(peer, 'data'))).toBe('0123456789');
  expect(sends()).toBe(1);
});

test('a large write leaves together with the ring, in one system call', async () => {
  const [conn, peer] = await withNodePeer({ writerCapacity: 1024 });
  const sends = countSends();
  conn.write('head');
  await conn.write(Buffer.alloc(4096));
  expect(sends()).toBe(1);
  await conn.end();
  expect((await drain(peer)).bytes.length).toBe(4100);
});

test('a long run of small writes that nobody awaits keeps its order', async () => {
  const [conn, peer] = await withNodePeer();
  const lines = Array.from({ length: 200_000 }, (_, index) => `${index}\n`);
  conn.write(Buffer.alloc(16 << 20));
  const receipts = new Set(lines.map((line) => conn.write(line)));
  expect(receipts.size).toBeLessThan(1000);
  const [{ bytes }] = await Promise.all([drain(peer), conn.end(), ...receipts]);
  expect(String(bytes.subarray(16 << 20)) === lines.join('')).toBe(true);
});

test('a write that has resolved leaves even if process.exit() comes next', async () => {
  const server = net.createServer().listen(0, '127.0.0.1');
  afterTest(() => server.close());
  await once(server, 'listening');
  const script = `require('bufduplex').connect({ port: ${server.address().port} })
    .then((conn) => conn.write('last words')).then(() => process.exit())`;
  startNode(['-e', script]);
  const [peer] = await once(server, 'connection');
  expect(String((await drain(peer)).bytes)).toBe('last words');
});

describe('accepting', () => {
  async function serveAndCount() {
    const server = await serve({ host: '127.0.0.1', port: 0 }, (conn) => conn.write('hello'));
    afterTest(() => server.close({ grace: 0 }));
    const accept = jest.spyOn(addon(), 'accept');
    afterTest(() => accept.mockRestore());
    const visit = () => text(net.connect(server.address.port, '127.0.0.1'));
    return { visit, misses: () => accept.mock.results.filter(({ value }) => value < 0).length };
  }

  test('seldom looks for a second connection while they come alone', async () => {
    const { visit, misses } = await serveAndCount();
    for (let visits = 0; visits < 40; visits++) expect(await visit()).toBe('hello');
    expect(misses()).toBeLessThan(10);
  });

  test('serves a crowd that follows a lone connection', async () => {
    const { visit } = await serveAndCount();
    await visit();
    await visit();
    expect(await Promise.all(Array.from({ length: 200 }, visit))).toEqual(Array(200).fill('hello'));
  });
});
