import http from 'node:http';

import { until } from '../support/wait';
import { fetchWith, startCluster } from './support';

test.each(['rr', 'none'])(
  'with the policy %s, workers announce themselves, serve on our sockets and leave',
  async (policy) => {
    const { port, restart, stop } = await startCluster(policy, ['--import', 'bufduplex/register']);
    const ask = async () => JSON.parse((await fetchWith(http, { host: '127.0.0.1', port, agent: false })).body);
    const ids = new Set();
    const askSeveral = async () => {
      for (const { id, sockets, listeners } of await Promise.all([ask(), ask(), ask(), ask()])) {
        expect([sockets > 0, listeners]).toEqual([true, policy === 'rr' ? 0 : 1]);
        ids.add(id);
      }
      return ids.size;
    };
    await until(async () => (await askSeveral()) === 2);
    await restart();
    expect((await ask()).id).toBeGreaterThan(2);
    expect(await stop()).toEqual({ code: 0, signal: null, stderr: '' });
  },
);
