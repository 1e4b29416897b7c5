import { types } from 'node:util';

import { isPending } from '../support/wait';

export const WAITS = 'waits';
export const DONE = 'done';

function describeValue(value) {
  if (value === undefined) return DONE;
  if (types.isUint8Array(value)) return `<${Buffer.from(value)}>`;
  return typeof value === 'object' && value !== null ? value.constructor.name : value;
}

/** An error counts as clear if it has a code and a message. Anything else is shown whole, and so matches nothing. */
function describeError(error) {
  return typeof error?.code === 'string' && error.message ? error.code : `unclear: ${error?.stack ?? error}`;
}

/**
 * What `call` gives, in a form that fits a table: a primitive, `<bytes>`, a class's name or an error's code.
 * A call that should return a promise must not throw. Only one that is `expected` to wait is not waited for.
 */
export async function outcomeOf(call, { sync = false, expected = undefined } = {}) {
  let result;
  try {
    result = call();
  } catch (error) {
    return sync ? { outcome: describeError(error) } : { outcome: `threw ${describeError(error)}` };
  }
  if (sync) return { outcome: describeValue(result) };
  const settled = result.then(describeValue, describeError);
  if (expected === WAITS && (await isPending(settled))) return { outcome: WAITS, settled };
  let timer;
  const hang = new Promise((resolve) => (timer = setTimeout(resolve, 30_000, 'hangs')));
  return { outcome: await Promise.race([settled, hang]).finally(() => clearTimeout(timer)) };
}

export function detached() {
  const bytes = new Uint8Array(8);
  detach(bytes);
  return bytes;
}

/** Takes a view's memory away, if need be as a byte stream does, which ignores a mark against transfer. */
export function detach(view) {
  let controller;
  new ReadableStream({ type: 'bytes', start: (given) => void (controller = given) });
  controller.enqueue(view);
  expect(view.length).toBe(0);
}
