import { existsSync, readFileSync } from 'node:fs';
import { delimiter, dirname } from 'node:path';

import { executable, nodeOnMusl } from './executables';
import { installTarball, inWorkspace, prebuilt, relayedBy, reportOf, repository, run } from './workspace';

let project;
beforeAll(async () => {
  project = await installTarball();
});

/** Runs these suites on the tarball's JavaScript and binary. */
async function expectToPass(node, suites, env = {}) {
  expect(existsSync(repository('build'))).toBe(false);
  const results = inWorkspace('results.json');
  const jest = [
    'node_modules/jest/bin/jest.js',
    '-c',
    'test/package/packed.config.js',
    '--json',
    '--outputFile',
    results,
  ];
  const PATH = dirname(node) + delimiter + process.env.PATH;
  await run([node, ...jest, '--runInBand', ...suites], repository(), { PATH, ...env });
  const ran = JSON.parse(readFileSync(results, 'utf8')).testResults.filter(({ status }) => status === 'passed');
  expect(suites.filter((suite) => !ran.some(({ name }) => name.includes(suite)))).toEqual([]);
}

describe.each(['Node 20', 'Node 22', 'Node 24', 'Node 26'])('the packed x64 binary on %s', (runtime) => {
  test('runs a relay, and the process exits with code 0', async () => {
    expect(await reportOf([executable(runtime), 'by-require.cjs'], project)).toEqual(relayedBy(project, prebuilt()));
  });

  test('passes the tests of sockets and TLS connections', () =>
    expectToPass(executable(runtime), ['test/socket/', 'test/tls/connection']));
});

describe('on musl, on a system that is not Alpine', () => {
  let node;
  beforeAll(async () => {
    node = await nodeOnMusl();
  });

  test('the musl binary is picked', async () => {
    expect(await reportOf([node, 'by-require.cjs'], project)).toEqual(relayedBy(project, prebuilt('x64', 'musl')));
  });

  test('it passes the socket and TLS tests', () =>
    expectToPass(node, ['test/socket/', 'test/relay/sockets', 'test/tls/'], {
      NAPI_RS_NATIVE_LIBRARY_PATH: executable("jest's resolver for musl"),
    }));
});

test('the arm64 binary runs a relay under qemu', async () => {
  const node = ['qemu-aarch64', '-L', '/usr/aarch64-linux-gnu', executable('Node 20 for arm64')];
  expect(await reportOf([...node, 'by-require.cjs'], project)).toEqual(relayedBy(project, prebuilt('arm64')));
});

test('the node:net back end passes the conformance suite', () =>
  expectToPass(executable('Node 24'), ['test/backends/']));
