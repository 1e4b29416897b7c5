import { once } from 'node:events';
import net from 'node:net';

import { CALM, LINUX_BUILD, runProgram, startProgram } from '../process/child';
import { afterTest } from '../support/cleanup';
import { drain } from '../support/peers';
import { until } from '../support/wait';

const LIMIT = { maxDescriptors: 64 };
const CLIENTS = 200;

describe('with 64 descriptors', () => {
  test.each(['echoServer', 'echoListener'])('%s reports EMFILE, waits, and serves all 200 clients', async (program) => {
    const { child, line } = startProgram('faults/programs.js', program, LIMIT);
    const address = JSON.parse(await line());
    const ask = async (question) => child.stdin.write(`${question}\n`) && JSON.parse(await line());

    const clients = Array.from({ length: CLIENTS }, () => net.connect(address));
    afterTest(() => clients.forEach((client) => client.destroy()));
    const echoes = Promise.all(clients.map(drain));
    await Promise.all(clients.map((client) => once(client, 'connect')));
    await until(async () => (await ask('status')).errors.length > 0);
    const full = await ask('turns');
    expect(full.errors).toEqual(['EMFILE']);
    expect(full.sockets).toBeLessThan(LIMIT.maxDescriptors);
    expect(full.turnsPerSecond).toBeLessThan(CALM);

    clients.forEach((client, index) => client.end(`client ${index}`));
    expect((await echoes).map(({ bytes }) => String(bytes))).toEqual(clients.map((_, index) => `client ${index}`));
    expect(String((await drain(net.connect(address).end('later'))).bytes)).toBe('later');
    await until(async () => (await ask('status')).sockets === 0);
  });

  test('a relay copies when no pipe can be had, and holds none when idle', async () => {
    expect((await runProgram('faults/programs.js', 'relayWithoutRoom', LIMIT)).result).toEqual({
      listening: 'EMFILE',
      full: 'copied',
      withRoom: LINUX_BUILD ? 'spliced' : 'copied',
      idleDescriptors: 0,
      relayed: 'no error',
    });
  });
});
