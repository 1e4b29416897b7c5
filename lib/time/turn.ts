import { nextTurn } from './timers';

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

/** Runs the task before the event loop next sleeps. */
export function atTurnEnd(task: TurnTask): void {
  tasks.push(task);
  if (endIsScheduled) return;
  endIsScheduled = true;
  void nextTurn().then(endTurn);
}

/** For a caller that will run `endTurn` itself before the event loop sleeps, which is cheaper than an immediate. */
export function beginTurn(): void {
  endIsScheduled = true;
}
