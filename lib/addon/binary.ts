import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';

import { codedError, type CodedError } from '../errors';

/** Why the addon cannot run here, whatever is installed. */
export function unsupportedBecause(): string | undefined {
  // Bun aborts the process in uv_poll_init.
  if (process.versions.bun !== undefined) return "Bun lacks libuv's polling";
  // Deno ends the process for want of uv_prepare_init, and does not run check handles each turn.
  if (process.versions.deno !== undefined) return "Deno lacks libuv's loop phases";
  return process.platform === 'win32' ? 'Windows lacks the system calls' : undefined;
}

function unavailable(problem: string, remedy: string, options?: ErrorOptions): CodedError {
  const message = `bufduplex has no native sockets on ${process.platform}-${process.arch}: ${problem}. ${remedy}.`;
  return codedError('ERR_NO_NATIVE_SOCKETS', message, options);
}

/** What counts is the library that this process has loaded: a system can have both. */
function runsOnGlibc(): boolean {
  try {
    return /\/libc(\.so\.6|-2\.\d+\.so)\b/.test(readFileSync('/proc/self/maps', 'latin1'));
  } catch {
    // A report needs no /proc, but takes far longer.
    return 'glibcVersionRuntime' in (process.report.getReport() as { header: object }).header;
  }
}

/** A local build comes before the prebuilt binary. BUFDUPLEX_PREBUILD names another folder to look in. */
function findBinary(): string {
  const root = process.env.BUFDUPLEX_PREBUILD ?? resolve(__dirname, '../..');
  const builds = ['Release', 'Debug'].map((type) => join(root, 'build', type, 'bufduplex.node'));
  const libc = process.platform !== 'linux' ? '' : runsOnGlibc() ? '.glibc' : '.musl';
  const prebuilt = join(root, 'prebuilds', `${process.platform}-${process.arch}`, `bufduplex${libc}.node`);
  return resolve(builds.find((file) => existsSync(file)) ?? prebuilt);
}

function isBundled(): boolean {
  return typeof __filename !== 'string' || !/\/addon\/binary\.[jt]s$/.test(__filename);
}

/** The addon's exports. Throws `ERR_NO_NATIVE_SOCKETS`, with the reason and the remedy, where it cannot run. */
export function loadBinary(): unknown {
  const reason = unsupportedBecause();
  if (reason !== undefined) throw unavailable(reason, 'They need Node on Linux or macOS');
  if (isBundled()) {
    throw unavailable(
      'it has been bundled, and cannot find its binary',
      'Mark "bufduplex" as external in your bundler',
    );
  }
  try {
    return createRequire(__filename)(findBinary());
  } catch (cause) {
    const problem = `no binary of the addon could be loaded (${String((cause as Error).message.split('\n')[0])})`;
    throw unavailable(problem, 'Install a C++20 compiler, make and python3, then run "npm rebuild bufduplex"', {
      cause,
    });
  }
}
