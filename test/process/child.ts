import { join } from 'node:path';

import { startNode } from '../support/peers';

/** test/native/check.sh names the build that it runs the suites on. */
export const BUILD = process.env.BUFDUPLEX_TEST_BUILD;
export const LINUX_BUILD = process.platform === 'linux' && BUILD !== 'portable';

/** The most turns a second for an event loop that only waits. One that spins makes many thousands. */
export const CALM = 300;

/** Starts the function `name` of the module at `file`, a path below test/, in a process of its own. */
export function startProgram(file, name, { args = [], ...options } = {}) {
  return startNode([join(__dirname, 'main.js'), join(__dirname, '..', file), name, JSON.stringify(args)], options);
}

/** What the function returned, and its standard error. The process must then exit by itself, with code 0. */
export async function runProgram(file, name, options = {}) {
  const { line, exited } = startProgram(file, name, options);
  const result = JSON.parse(await line());
  const { stderr, code, signal } = await exited;
  if (code !== 0) throw new Error(`The child ended with ${signal ?? code}: ${stderr}`);
  return { result, stderr };
}

/** For the module at `file`: a function that runs one of its exports, silently, and gives what it returned. */
export function programsOf(file) {
  return async (name, ...args) => {
    const { result, stderr } = await runProgram(file, name, { args });
    expect(stderr).toBe('');
    return result;
  };
}
