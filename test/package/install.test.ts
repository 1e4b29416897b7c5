import { cpSync, existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { devDependencies } from '../../package.json';
import {
  install,
  installed,
  installTarball,
  prebuilt,
  relayedBy,
  reportOf,
  repository,
  run,
  tarball,
} from './workspace';

const BUILT = 'build/Release/bufduplex.node';
const relayIn = (project) => reportOf(['node', 'by-require.cjs'], project);

describe('from the tarball, with install scripts off', () => {
  let project;
  beforeAll(async () => {
    project = await installTarball(...['typescript', '@types/node'].map((name) => `${name}@${devDependencies[name]}`));
  });

  test.each(['by-require.cjs', 'by-import.mjs'])('%s runs a relay', async (program) => {
    expect(await reportOf(['node', program], project)).toEqual(relayedBy(project, prebuilt()));
  });

  test.each(['bufduplex', 'bufduplex/node', 'bufduplex/http'])('require and import share one %s', async (entry) => {
    const { names, shared } = await reportOf(['node', 'compare-exports.mjs', entry], project);
    expect(names).not.toEqual([]);
    expect(shared).toEqual(names);
  });

  test('a strict TypeScript program runs a relay, as CommonJS and as a module', async () => {
    for (const file of ['typed.cts', 'typed.mts']) cpSync(join(project, 'typed.ts'), join(project, file));
    const options = '--strict --module nodenext --target es2022 --lib es2022,esnext.disposable --types node';
    await run(['npx', 'tsc', ...options.split(' '), 'typed.cts', 'typed.mts'], project);
    expect(await reportOf(['node', 'typed.cjs'], project)).toBe('there and back');
    expect(await reportOf(['node', 'typed.mjs'], project)).toBe('there and back');
  });
});

test('with install scripts on, the prebuilt binary is used and nothing is compiled', async () => {
  const project = await install([tarball()]);
  expect(existsSync(installed(project, 'build'))).toBe(false);
  expect(await relayIn(project)).toEqual(relayedBy(project, prebuilt()));
});

test('from a git URL', async () => {
  const project = await install([`git+file://${repository()}`]);
  expect(await relayIn(project)).toEqual(relayedBy(project, BUILT));
});

test('built from source by node-gyp', async () => {
  const project = await install([tarball()], { npm_config_build_from_source: 'true' });
  expect(await relayIn(project)).toEqual(relayedBy(project, BUILT));
});

test('built from source by cmake-js', async () => {
  const project = await installTarball(`cmake-js@${devDependencies['cmake-js']}`);
  rmSync(installed(project, 'prebuilds'), { recursive: true });
  await run(['npx', 'cmake-js', 'rebuild', '--directory', 'node_modules/bufduplex'], project);
  expect(await relayIn(project)).toEqual(relayedBy(project, BUILT));
});
