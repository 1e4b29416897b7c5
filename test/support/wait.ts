import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `condition` holds. The time limit only turns a hang into a failure. */
export async function until(condition, limit = 30_000) {
  const deadline = Date.now() + limit;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${condition}`);
    await sleep(5);
  }
}

/** The reason with which `promise` rejects. */
export function failureOf(promise) {
  return promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, but got ${String(value)}`)),
    (error) => error,
  );
}

/** Whether `promise` is still pending after the event loop has turned a few times. */
export async function isPending(promise) {
  let pending = true;
  const settle = () => (pending = false);
  promise.then(settle, settle);
  for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
  return pending;
}
