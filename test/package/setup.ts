import { cpSync, existsSync, mkdtempSync, realpathSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';

import { fetchRuntimes } from './executables';
import teardown from './teardown';
import { repository, run, tarball } from './workspace';

/** Takes uncommitted work along, and nothing that was built. */
async function copyCheckout(root) {
  const { stdout } = await run(['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'], root);
  for (const file of stdout.split('\0').slice(0, -1)) {
    if (existsSync(join(root, file))) cpSync(join(root, file), repository(file));
  }
  const git = ['git', '-c', 'user.name=test', '-c', 'user.email=test@localhost', '-c', 'commit.gpgSign=false'];
  await run([...git, 'init'], repository());
  await run([...git, 'add', '.'], repository());
  await run([...git, 'commit', '--message', 'Copy the checkout'], repository());
}

/** The tarball is the one that `npm run test:package` has just left in the checkout. */
async function unpack(root) {
  await copyCheckout(root);
  symlinkSync(join(root, 'node_modules'), repository('node_modules'));
  cpSync(join(root, basename(tarball())), tarball());
  cpSync(join(root, 'out'), repository('out'), { recursive: true });
  await run(['tar', '-xzf', tarball(), '--strip-components=1', 'package/dist', 'package/prebuilds'], repository());
}

export default async function setup({ rootDir }) {
  if (process.platform !== 'linux' || process.arch !== 'x64') throw new Error('The package tests need Linux on x64');
  process.env.BUFDUPLEX_WORKSPACE = realpathSync(mkdtempSync(join(tmpdir(), 'bufduplex-package-')));
  const outcomes = await Promise.allSettled([unpack(rootDir), fetchRuntimes()]);
  const failure = outcomes.find(({ status }) => status === 'rejected');
  if (failure === undefined) return;
  teardown();
  throw failure.reason;
}
