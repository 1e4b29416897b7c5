import { clearTimeout, now, setTimeout } from './timers';

/** Calls that fall due within this many milliseconds share one timer, and one wake-up of the process. */
const GRAIN = 10;

const slots = new Map<number, { readonly timer: NodeJS.Timeout; readonly calls: Set<() => void> }>();

/** Makes `call` at about `time`, on the clock of `now`. It must not throw. Returns the slot, for `cancelCall`. */
export function callAt(time: number, call: () => void): number {
  const slot = Math.ceil(time / GRAIN);
  const shared = slots.get(slot);
  if (shared !== undefined) {
    shared.calls.add(call);
    return slot;
  }
  const calls = new Set([call]);
  const callAll = (): void => {
    slots.delete(slot);
    for (const each of calls) each();
  };
  slots.set(slot, { calls, timer: setTimeout(callAll, Math.max(Math.ceil(slot * GRAIN - now()), 1)) });
  return slot;
}

/** A call whose slot is being run is made all the same. */
export function cancelCall(slot: number, call: () => void): void {
  const shared = slots.get(slot);
  if (shared?.calls.delete(call) !== true || shared.calls.size > 0) return;
  clearTimeout(shared.timer);
  slots.delete(slot);
}
