import net from 'node:net';
import { buffer } from 'node:stream/consumers';

import { stats } from 'bufduplex';

import { until } from '../support/wait';
import { attached, dial, digest } from './support';

const CLIENTS = 40;
const SIZE = 100_000;
const MIB = 1 << 20;

/** Every client sends its number in one turn. Gives what each then read, and the most that the rings held. */
async function answerTogether(answer, options = {}) {
  const sockets = [];
  let peak = 0;
  const server = net.createServer((socket) => {
    sockets.push(socket);
    socket.once('data', ([number]) => {
      answer(socket, number, sockets);
      peak = Math.max(peak, stats().ringBytes);
    });
  });
  const { address } = await attached(server, { port: 0, ...options });
  const clients = await Promise.all(Array.from({ length: CLIENTS }, () => dial(address)));
  await until(() => sockets.length === CLIENTS);
  clients.forEach((client, number) => client.write(Buffer.of(number)));
  const replies = await Promise.all(clients.map(async (client) => digest(await buffer(client))));
  return { replies, peak };
}

const forEachClient = (reply) => Array.from({ length: CLIENTS }, (_, number) => digest(Buffer.from(reply(number))));
const bytesFor = (number) => Buffer.alloc(SIZE, number);
const textFor = (number) => `${number}é€😀`.repeat(SIZE / 12);

describe('large writes to connections that are ready together', () => {
  test.each([
    ['bytes', bytesFor],
    ['text', textFor],
  ])('of %s leave in batches of about 1 MiB', async (_name, reply) => {
    const { replies, peak } = await answerTogether((socket, number) => socket.end(reply(number)));
    expect(replies).toEqual(forEachClient(reply));
    expect(peak).toBeGreaterThan(MIB / 2);
    expect(peak).toBeLessThan(2 * MIB);
  });

  test('are not copied if they pass writerCapacity', async () => {
    const answer = (socket, number) => socket.end(bytesFor(number));
    const { replies, peak } = await answerTogether(answer, { writerCapacity: SIZE / 2 });
    expect(replies).toEqual(forEachClient(bytesFor));
    expect(peak).toBeLessThan(SIZE);
  });

  test('keep their bytes though the program reuses its buffer', async () => {
    const shared = Buffer.alloc(20_000);
    const { replies } = await answerTogether((socket, number) => socket.end(shared.fill(number)));
    expect(replies).toEqual(forEachClient((number) => shared.fill(number)));
  });

  test('arrive though destroy() follows', async () => {
    const reply = (number) => bytesFor(number).subarray(0, 20_000);
    const { replies } = await answerTogether((socket, number) => {
      socket.write(reply(number));
      socket.destroy();
    });
    expect(replies).toEqual(forEachClient(reply));
  });

  test('are not all copied by a broadcast', async () => {
    const { replies, peak } = await answerTogether((socket, _number, all) => {
      if (!socket.writableEnded) for (const each of all) each.end(bytesFor(0));
    });
    expect(replies).toEqual(forEachClient(() => bytesFor(0)));
    expect(peak).toBeLessThan(2 * MIB);
  });
});
