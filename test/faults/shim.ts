import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';

import { LINUX_BUILD } from '../process/child';

/** The shim wraps calls that only the Linux build makes. */
export const describeWithShim = LINUX_BUILD ? describe : describe.skip;

/**
 * Builds shim.cpp for the enclosing suite. Returns a function that gives the environment for a child whose calls
 * fail as its rules say: `'recv EINTR 30'` is 30% of the time, and `short` in place of an error cuts the count.
 */
export function useShim() {
  let directory;
  beforeAll(() => {
    directory = mkdtempSync(join(tmpdir(), 'bufduplex-'));
    const flags = ['-std=c++20', '-shared', '-fPIC', '-o', join(directory, 'shim.so')];
    execFileSync('c++', [join(__dirname, 'shim.cpp'), ...flags, '-ldl'], { env: { PATH: process.env.PATH } });
  });
  afterAll(() => rmSync(directory, { recursive: true, force: true }));

  return (...rules) => ({
    // Ahead of a sanitizer's runtime, so that the shim sees who called.
    LD_PRELOAD: `${join(directory, 'shim.so')} ${process.env.LD_PRELOAD ?? ''}`,
    SHIM_FAULTS: rules
      .map((rule) => rule.replace(/ (\w+) /, (_, fault) => `:${constants.errno[fault] ?? 0}:`))
      .join(' '),
  });
}

/** The shim's counts by call, and the rest of the child's standard error. */
export function readCounts(stderr) {
  const calls = {};
  const faults = {};
  const rest = stderr.replace(/^shim (\w+) (\d+) (\d+)\n/gm, (_, call, made, failed) => {
    calls[call] = Number(made);
    faults[call] = Number(failed);
    return '';
  });
  return { calls, faults, rest };
}
