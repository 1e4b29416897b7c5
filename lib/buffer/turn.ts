import { setImmediate } from 'node:timers';

import { RESOLVED } from '../cancel';

/** Work that waits until the program has done all it will do in this turn of the event loop. It must not throw. */
export interface TurnTask {
  onTurnEnd(): void;
}

let tasks: TurnTask[] = [];
let endIsScheduled = false;

export function endTurn(): void {
  const due = tasks;
  tasks = [];
  endIsScheduled = false;
  for (const task of due) task.onTurnEnd();
}

function endTurnOnNextTick(): void {
  process.nextTick(endTurn);
}

/** Runs the task before the event loop next sleeps. */
export function atTurnEnd(task: TurnTask): void {
  tasks.push(task);
  if (endIsScheduled) return;
  endIsScheduled = true;
  setImmediate(endTurn);
}

/**
 * For the callback that delivers a turn's I/O: ends the turn as soon as everything it woke has run, which is
 * cheaper than an immediate. A tick queued from a microtask runs only once the microtask queue is empty.
 */
export function endTurnAfterMicrotasks(): void {
  endIsScheduled = true;
  void RESOLVED.then(endTurnOnNextTick);
}
