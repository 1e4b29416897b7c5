// Usage: node scripts/prebuild.js [ARCH...]
// Puts a stripped binary for each architecture, by default this machine's, in prebuilds/.
const { cpSync, existsSync, mkdtempSync, readdirSync, rmSync } = require('node:fs');
const { join, resolve } = require('node:path');
const { promisify } = require('node:util');

const prebuildify = promisify(require('prebuildify'));

const { checkSymbols } = require('./check-symbols');

const ROOT = resolve(__dirname, '..');
const TRIPLES = { x64: 'x86_64-linux-gnu', arm64: 'aarch64-linux-gnu' };

/** Debian names its cross tools after the target. Apple's compiler serves both architectures. */
function toolsFor(arch) {
  if (arch === process.arch || process.platform !== 'linux') return {};
  const triple = TRIPLES[arch];
  if (triple === undefined) throw new Error(`No cross compiler is known for ${arch}`);
  if (!process.env.PATH.split(':').some((folder) => existsSync(join(folder, `${triple}-g++`)))) {
    throw new Error(`A binary for ${arch} needs a cross compiler: apt-get install g++-${triple.replace('_', '-')}`);
  }
  return { CC: `${triple}-gcc`, CXX: `${triple}-g++`, PREBUILD_STRIP_BIN: `${triple}-strip` };
}

/** With the headers of the running Node, where it has them, node-gyp downloads nothing. */
function localHeaders() {
  const prefix = resolve(process.execPath, '../..');
  return existsSync(join(prefix, 'include/node/uv.h')) ? { npm_config_nodedir: prefix } : {};
}

async function prebuild(arch) {
  const environment = process.env;
  // prebuildify empties build/, so it works on a copy, placed where node-addon-api still resolves.
  const stage = mkdtempSync(join(ROOT, 'build-prebuild-'));
  try {
    process.env = { JOBS: 'max', ...localHeaders(), ...environment, ...toolsFor(arch) };
    for (const source of ['binding.gyp', 'native'])
      cpSync(join(ROOT, source), join(stage, source), { recursive: true });
    const linux = process.platform === 'linux';
    const targets = [process.version];
    await prebuildify({ cwd: stage, name: 'bufduplex', arch, targets, napi: true, strip: true, tagLibc: linux });

    const folder = join('prebuilds', `${process.platform}-${arch}`);
    const [binary] = readdirSync(join(stage, folder));
    if (binary.includes('.glibc.')) checkSymbols(join(stage, folder, binary));
    cpSync(join(stage, folder, binary), join(ROOT, folder, binary));
  } finally {
    process.env = environment;
    rmSync(stage, { recursive: true });
  }
}

async function main(architectures) {
  for (const arch of architectures) await prebuild(arch);
}

main(process.argv.length > 2 ? process.argv.slice(2) : [process.arch]).catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
