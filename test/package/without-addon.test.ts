import { existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { executable } from './executables';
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
async function refusalOf(runtime, project, env = {}) {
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

test('with no binary and no compiler it installs, and the remedy that it names works', async () => {
  const project = await install([await tarballWithoutBinaries()], { PATH: await pathWithoutCompiler() });
  expect(await refusalOf(['node'], project)).toMatch(/linux-x64.*npm rebuild bufduplex/s);

  await run(['npm', 'rebuild', 'bufduplex'], project);
  const report = await reportOf(['node', 'by-require.cjs'], project);
  expect(report).toEqual(relayedBy(project, 'build/Release/bufduplex.node'));
});

test('with a binary that does not load', async () => {
  const project = await installTarball();
  writeFileSync(installed(project, prebuilt()), 'not a library');
  expect(await refusalOf(['node'], project)).toMatch(/linux-x64.*npm rebuild bufduplex/s);
});

test('where process.platform says Windows, installing builds nothing', async () => {
  const project = await installTarball();
  const node = ['node', '--require', join(project, 'pretend-windows.cjs')];
  rmSync(installed(project, 'prebuilds'), { recursive: true });
  const { stderr } = await run([...node, 'scripts/install.js'], installed(project));
  expect(stderr).toContain('sockets will be unavailable');
  expect(existsSync(installed(project, 'build'))).toBe(false);
  expect(await refusalOf(node, project)).toMatch(/win32.*fromNodeStream/s);
});

test('on Bun', async () => {
  const project = await installTarball();
  const env = { DO_NOT_TRACK: '1', BUN_RUNTIME_TRANSPILER_CACHE_PATH: '0' };
  expect(await refusalOf([executable('Bun'), '--no-install'], project, env)).toMatch(/Bun.*Node/s);
});

test('on Deno', async () => {
  const project = await installTarball();
  const deno = [executable('Deno'), 'run', '--allow-env', '--allow-read', '--allow-net=127.0.0.1'];
  const env = { DENO_DIR: inWorkspace('deno-cache'), DENO_NO_UPDATE_CHECK: '1' };
  expect(await refusalOf(deno, project, env)).toMatch(/Deno.*Node/s);
});
