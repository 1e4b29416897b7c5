// Builds the addon unless a binary for this machine is there already. Installing succeeds either way:
// the transports that need no addon still work, and asking for a socket says what is missing.
const { spawnSync } = require('node:child_process');

const build = spawnSync(process.execPath, [require.resolve('node-gyp-build/bin.js')], {
  stdio: 'inherit',
  env: { JOBS: 'max', ...process.env },
});
if (build.status !== 0) console.warn('bufduplex: the native addon was not built, so sockets will be unavailable.');
