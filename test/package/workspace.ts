import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';

import { name, version } from '../../package.json';

/** A path in the directory that setup.ts fills, outside the checkout. */
export function inWorkspace(...parts) {
  return join(process.env.BUFDUPLEX_WORKSPACE, ...parts);
}

/** A git repository that holds the checkout's sources, with the tarball's dist/ and prebuilds/ and no build/. */
export const repository = (...parts) => inWorkspace('repository', ...parts);

export const tarball = () => inWorkspace(`${name}-${version}.tgz`);

/** `npm run` puts the checkout's tools on the PATH, where a user would not have them. */
function userPath() {
  const folders = process.env.PATH.split(delimiter);
  return folders.filter((folder) => !folder.includes('node_modules')).join(delimiter);
}

/** Resolves with a command's output. If it fails, rejects with all that it printed. */
export function run([command, ...args], cwd, env = {}): Promise<{ stdout: string; stderr: string }> {
  const user = { PATH: userPath(), BUFDUPLEX_BACKEND: undefined };
  const options = { cwd, env: { ...process.env, ...user, ...env }, maxBuffer: Infinity, timeout: 540_000 };
  return new Promise((resolve, reject) => {
    const child = execFile(command, args, options, (error, stdout, stderr) => {
      if (error) reject(new Error(`${error.message}\n${stdout}`));
      else resolve({ stdout, stderr });
    });
    child.stdin.end();
  });
}

/** A new project that holds the programs of consumer/ and has run `npm install` with these arguments. */
export async function install(args, env = {}) {
  const project = mkdtempSync(inWorkspace('project-'));
  cpSync(join(__dirname, 'consumer'), project, { recursive: true });
  writeFileSync(join(project, 'package.json'), '{ "private": true }');
  await run(['npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...args], project, env);
  return project;
}

export const installTarball = (...others) => install(['--ignore-scripts', tarball(), ...others]);

export const installed = (project, ...parts) => join(project, 'node_modules', name, ...parts);

/** Runs one of the programs of consumer/, and returns what it reports. */
export async function reportOf(command, project, env = {}) {
  return JSON.parse((await run(command, project, env)).stdout);
}

/** What consumer/relay.cjs reports when all is well and this binary, if any, did the work. */
export function relayedBy(project, binary) {
  const bytes = 4 * 1024 * 1024;
  return { aToB: bytes, bToA: bytes, intact: true, sockets: 0, binary: binary && installed(project, binary) };
}

export const prebuilt = (arch = 'x64', libc = 'glibc') => `prebuilds/linux-${arch}/bufduplex.${libc}.node`;
