// Builds the addon unless a binary for this machine is there already. Installing succeeds either way:
// the transports that need no addon still work, and asking for a socket says what is missing.
const { spawnSync } = require('node:child_process');

function build() {
  const { status } = spawnSync(process.execPath, [require.resolve('node-gyp-build/bin.js')], {
    stdio: 'inherit',
    env: { JOBS: 'max', ...process.env },
  });
  return status === 0;
}

if (process.platform === 'win32' || !build()) {
  console.warn('bufduplex: the native addon was not built, so sockets will be unavailable.');
}
