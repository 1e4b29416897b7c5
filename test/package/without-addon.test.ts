import { existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import {
  install,
  installed,
  installTarball,
  inWorkspace,
  prebuilt,
  relayedBy,
  reportOf,
  run,
  tarball,
} from './workspace';

/** Checks that the other transports work and that every request for a socket fails alike. Returns the message. */
async function refusalOf(runtime, project) {
  const env = { BUFDUPLEX_BACKEND: 'native' };
  const { line, sockets, failures } = await reportOf([...runtime, 'without-addon.cjs'], project, env);
  expect({ line, sockets }).toEqual({ line: 'there and back', sockets: 0 });
  const [{ message }] = failures;
  expect(failures).toEqual(failures.map(() => ({ code: 'ERR_NO_NATIVE_SOCKETS', message })));
  return message;
}

async function tarballWithoutBinaries() {
  const folder = inWorkspace('without-binaries');
  mkdirSync(folder);
  await run(['tar', '-xzf', tarball(), '--exclude', 'prebuilds'], folder);
  await run(['tar', '-czf', 'package.tgz', 'package'], folder);
  return join(folder, 'package.tgz');
}

/** A PATH with what npm itself needs, and no compiler, make or Python. */
async function pathWithoutCompiler() {
  const folder = inWorkspace('without-compiler');
  mkdirSync(folder);
  for (const program of ['node', 'npm', 'sh']) {
    const { stdout } = await run(['sh', '-c', `command -v ${program}`], folder);
    symlinkSync(stdout.trim(), join(folder, program));
  }
  return folder;
}

/** Checks that a relay runs over node:net. Returns what the process said on standard error. */
async function fallbackOf(command, project, env = {}) {
  const { stdout, stderr } = await run(command, project, env);
  expect(JSON.parse(stdout)).toEqual(relayedBy(project, undefined));
  return stderr;
}

const RELAY = ['node', 'by-require.cjs'];
const warningsIn = (stderr) => stderr.match(/\[BUFDUPLEX_NO_ADDON\].*/g);

test('with no binary and no compiler it installs and warns once, and the remedy that it names works', async () => {
  const project = await install([await tarballWithoutBinaries()], { PATH: await pathWithoutCompiler() });
  const remedy = /linux-x64.*npm rebuild bufduplex/s;
  expect(await refusalOf(['node'], project)).toMatch(remedy);
  expect(warningsIn(await fallbackOf(RELAY, project))).toEqual([expect.stringMatching(remedy)]);

  await run(['npm', 'rebuild', 'bufduplex'], project);
  expect(await reportOf(RELAY, project)).toEqual(relayedBy(project, 'build/Release/bufduplex.node'));
});

test('with a binary that does not load, the warning says why, unless node:net was asked for', async () => {
  const project = await installTarball();
  writeFileSync(installed(project, prebuilt()), 'not a library');
  expect(await refusalOf(['node'], project)).toMatch(/linux-x64.*npm rebuild bufduplex/s);
  expect(warningsIn(await fallbackOf(RELAY, project))).toEqual([expect.stringContaining('file too short')]);
  expect(await fallbackOf(RELAY, project, { BUFDUPLEX_BACKEND: 'node' })).toBe('');
});

test('a bundled program is told to mark the package external, and that works', async () => {
  const project = await installTarball('esbuild@0.25');
  const bundle = (...options) =>
    run(
      ['npx', 'esbuild', 'by-require.cjs', '--bundle', '--platform=node', '--outfile=bundle.cjs', ...options],
      project,
    );
  await bundle();
  const [warning] = warningsIn(await fallbackOf(['node', 'bundle.cjs'], project));
  expect(warning).toMatch(/Mark "bufduplex" as external/);
  expect(warning).not.toMatch(/compiler/);

  await bundle('--external:bufduplex');
  expect(await reportOf(['node', 'bundle.cjs'], project)).toEqual(relayedBy(project, prebuilt()));
});

test('where process.platform says Windows, installing builds nothing and nothing warns', async () => {
  const project = await installTarball();
  const node = ['node', '--require', join(project, 'pretend-windows.cjs')];
  rmSync(installed(project, 'prebuilds'), { recursive: true });
  expect(await run([...node, 'scripts/install.js'], installed(project))).toEqual({ stdout: '', stderr: '' });
  expect(existsSync(installed(project, 'build'))).toBe(false);
  expect(await refusalOf(node, project)).toMatch(/win32.*Linux or macOS/s);
  expect(await fallbackOf([...node, 'by-require.cjs'], project)).toBe('');
});
