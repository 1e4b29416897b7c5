import { BUILD } from '../process/child';
import { startNode } from '../support/peers';

(BUILD ? test : test.skip)('check.sh runs the suites, and their children, on the build that it made', async () => {
  const program = `
    for (const conn of require('bufduplex').socketPair()) conn.abort();
    console.log(Object.keys(require.cache).find((path) => path.endsWith('.node')));`;
  expect(await startNode(['-e', program]).line()).toContain(`/build-${BUILD}/`);
});
