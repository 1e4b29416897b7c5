import { CALM, programsOf } from './child';

const run = programsOf('process/programs/fairness.js');
const MIB = 2 ** 20;

describe('a flood starves neither timers nor other sockets', () => {
  test.each(['large reads and writes', 'small writes', 'small reads', 'lines', 'a relay', 'a transport in memory'])(
    '%s',
    async (kind) => {
      const { timers, pings, mostInOneTurn } = await run('flood', kind, 1024 * MIB);
      expect(Math.min(timers, pings)).toBeGreaterThanOrEqual(10);
      expect(mostInOneTurn).toBeLessThanOrEqual(16 * MIB);
    },
  );

  test.each(['reads of a socket', 'writes to a socket', 'reads of a transport', 'writes to a transport'])(
    'a run of %s that never has to wait',
    async (kind) => {
      expect(await run('runOfCalls', kind, 20_000)).toBeLessThanOrEqual(2048);
    },
  );

  test('a queue of new connections', async () => {
    expect(await run('floodOfConnections', 800)).toBeLessThanOrEqual(256);
  });
});

describe('the event loop', () => {
  test('is seen to spin when it does', async () => {
    expect(await run('spin')).toBeGreaterThan(CALM);
  });

  test('spins in no state', async () => {
    expect(await run('standStill')).toBeLessThan(CALM);
  });
});
