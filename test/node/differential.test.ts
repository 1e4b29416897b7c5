import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { programsOf } from '../process/child';
import { ROOT } from '../support/peers';

const run = programsOf('node/differential/compare.js');
const FIRST_SEED = Number(process.env.SEED ?? 1);
const SCRIPTS = Number(process.env.SCRIPTS ?? 300);

test('random scripts find no difference from a net.Socket but those that the docs list', async () => {
  const { outcomes, different, sockets, allowed } = await run('run', FIRST_SEED, SCRIPTS);
  expect({ different, sockets }).toEqual({ different: [], sockets: 0 });
  // The allowances must stay the exception.
  expect(outcomes.same).toBeGreaterThan(0.9 * SCRIPTS);
  const docs = readFileSync(join(ROOT, 'docs/node.md'), 'utf8');
  expect(allowed.filter((name) => !docs.includes(`**${name}.**`))).toEqual([]);
}, 300_000);
