import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { devDependencies } from '../../package.json';
import { makeCertificate } from '../support/certificate';
import { executable, nodeOnWine } from './executables';
import { installTarball, inWorkspace, run } from './workspace';

let project;
beforeAll(async () => {
  project = await installTarball(`ws@${devDependencies.ws}`);
  const { key, cert } = makeCertificate();
  writeFileSync(join(project, 'key.pem'), key);
  writeFileSync(join(project, 'cert.pem'), cert);
});

const bun = () => ({
  command: [executable('Bun'), '--no-install'],
  env: { DO_NOT_TRACK: '1', BUN_RUNTIME_TRANSPILER_CACHE_PATH: '0' },
});

const deno = () => ({
  command: [executable('Deno'), 'run', '--allow-env', '--allow-read', '--allow-write=.', '--allow-net'],
  env: { DENO_DIR: inWorkspace('deno-cache'), DENO_NO_UPDATE_CHECK: '1' },
});

describe.each([
  ['Node', 'native', () => ({ command: ['node'] })],
  ['Node, when asked', 'node', () => ({ command: ['node'], env: { BUFDUPLEX_BACKEND: 'node' } })],
  ["Windows's Node, under Wine", 'node', nodeOnWine],
  ['Bun', 'node', bun],
  ['Deno', 'node', deno],
])('on %s, with the %s back end', (_name, backend, prepare) => {
  let runtime;
  beforeAll(async () => {
    runtime = await prepare();
  });

  test.each([
    ["the README's proxy and WebSocket server work", 'readme.mjs'],
    ['TLS, relays, the PROXY protocol, sendFile, attach and error codes work', 'tour.mjs'],
  ])('%s, with no warning', async (_what, program) => {
    const { stdout, stderr } = await run([...runtime.command, program], project, runtime.env);
    expect({ report: JSON.parse(stdout), stderr }).toEqual({ report: { backend }, stderr: '' });
  });
});
