import { existsSync, readFileSync } from 'node:fs';
import { delimiter, dirname } from 'node:path';

import { executable } from './executables';
import { installed, installTarball, inWorkspace, prebuilt, relayedBy, reportOf, repository, run } from './workspace';

let project;
beforeAll(async () => {
  project = await installTarball();
});

test.each(['Node 20', 'Node 22', 'Node 24'])('the packed x64 binary passes the socket tests on %s', async (runtime) => {
  expect(existsSync(repository('build'))).toBe(false);
  expect(readFileSync(repository(prebuilt())).equals(readFileSync(installed(project, prebuilt())))).toBe(true);

  const jest = ['node_modules/jest/bin/jest.js', '--runInBand', '--json', '--outputFile', inWorkspace('results.json')];
  const PATH = dirname(executable(runtime)) + delimiter + process.env.PATH;
  await run([executable(runtime), ...jest, 'test/socket/'], repository(), { PATH });
  expect(JSON.parse(readFileSync(inWorkspace('results.json'), 'utf8')).numPassedTests).toBeGreaterThan(0);
});

test('the arm64 binary runs a relay under qemu', async () => {
  const node = ['qemu-aarch64', '-L', '/usr/aarch64-linux-gnu', executable('Node 20 for arm64')];
  expect(await reportOf([...node, 'by-require.cjs'], project)).toEqual(relayedBy(project, prebuilt('arm64')));
});
