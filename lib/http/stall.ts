import { Timeout } from '../time/timers';

const SAMPLES = 4;

/**
 * Calls `listener` each time that `progress` has given the same number for `time`, which it notices up to a quarter
 * late. `undefined` counts as movement. Returns the function that stops watching.
 */
export function onStall(progress: () => number | undefined, time: number, listener: () => void): () => void {
  const interval = Math.ceil(time / SAMPLES);
  let seen: number | undefined;
  let stillSamples = 0;
  let timer = new Timeout(interval, sample);

  function sample(): void {
    const current = progress();
    stillSamples = current !== undefined && current === seen ? stillSamples + 1 : 0;
    seen = current;
    timer = new Timeout(interval, sample);
    if (stillSamples > 0 && stillSamples % SAMPLES === 0) listener();
  }

  return () => timer.cancel();
}
