import { AsyncResource } from 'node:async_hooks';
import { runInThisContext } from 'node:vm';

import { nextTurn } from './timers';
import { beginTurn, endTurn } from './turn';

/** Callbacks can queue others without end, so the event loop gets a turn after this many. */
const CALLBACKS_PER_BATCH = 4096;
/** Past this, copies of large writes would leave the processor's cache before they are sent. */
const MAX_BATCHED_BYTES = 1 << 20;

const realProcess = runInThisContext('process') as NodeJS.Process;

/** The one that Node's own streams use. Jest gives tests a copy of `process`, and fakes the copy's. */
export const nextTick: NodeJS.Process['nextTick'] = realProcess.nextTick.bind(realProcess);

interface Queued {
  readonly callback: () => void;
  readonly context: AsyncResource;
  next: Queued | undefined;
}

let first: Queued | undefined;
let last: Queued | undefined;
/** How many more callbacks the batch under way will run. 0 outside a batch. */
let allowance = 0;
let batchedBytes = 0;

/** The async context of the caller, to run something in later. */
export function currentContext(): AsyncResource {
  return new AsyncResource('bufduplex.Callback');
}

/**
 * Runs `callback` as Node runs an I/O callback: alone on the stack, after the ticks and microtasks of the one before,
 * and with its own ticks ahead of its microtasks. What it throws is an uncaught exception.
 */
export function queueCallback(callback: () => void, context: AsyncResource = currentContext()): void {
  const queued: Queued = { callback, context, next: undefined };
  if (last === undefined) first = queued;
  else last.next = queued;
  last = queued;
  if (allowance === 0) runInNextTurn();
}

/** Whether callbacks of this batch are still to run, so that output may as well wait for theirs. */
export function batchContinues(): boolean {
  return first !== undefined && allowance > 0;
}

/** Whether a large write had better be copied, to leave with the output of the next callbacks. If so, it is counted. */
export function batchLargeWrite(size: number): boolean {
  if (!batchContinues() || batchedBytes >= MAX_BATCHED_BYTES) return false;
  batchedBytes += size;
  return true;
}

/** Sends now what would be sent at the end of the turn. */
export function endTurnEarly(): void {
  batchedBytes = 0;
  endTurn();
  if (allowance > 0) beginTurn();
}

/** For a caller that then calls `continueBatch` from the event loop until it returns false. */
export function beginBatch(): void {
  allowance = CALLBACKS_PER_BATCH;
  beginTurn();
}

/** Runs the next callback, or else ends the batch and the turn. */
export function continueBatch(): boolean {
  if (first !== undefined && allowance > 1) {
    allowance--;
    if (batchedBytes >= MAX_BATCHED_BYTES) endTurnEarly();
    runFirst();
    return true;
  }
  allowance = batchedBytes = 0;
  for (let queued = first; queued !== undefined; queued = queued.next) runInNextTurn();
  endTurn();
  return false;
}

function runInNextTurn(): void {
  void nextTurn().then(() => nextTick(runFirst));
}

function runFirst(): void {
  if (first === undefined) return;
  const { callback, context, next } = first;
  first = next;
  if (next === undefined) last = undefined;
  context.runInAsyncScope(callback);
}
