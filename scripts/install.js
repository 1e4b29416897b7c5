// Builds the addon unless a binary for this machine loads already. Installing succeeds either way, since sockets can
// also run over node:net.
const { spawnSync } = require('node:child_process');

const wantsSource = ['true', 'bufduplex'].includes(process.env.npm_config_build_from_source);

/** In a process of its own, since a damaged binary can crash. A clone has no dist/ yet. */
function binaryLoads() {
  const program = `require(${JSON.stringify(`${__dirname}/../dist/addon/binary`)}).loadBinary()`;
  return spawnSync(process.execPath, ['-e', program]).status === 0;
}

/** npm puts node-gyp on the PATH. */
function build() {
  return spawnSync('node-gyp', ['rebuild'], { stdio: 'inherit', env: { JOBS: 'max', ...process.env } }).status === 0;
}

if (process.platform !== 'win32' && (wantsSource || !binaryLoads()) && !build()) {
  console.warn('bufduplex: the native addon was not built, so sockets will run over node:net.');
}
