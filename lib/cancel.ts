import { ignore } from './errors';
import { checkOptions, withMethods, type Rules } from './validate';

/** The last argument of every call that waits. */
export interface WaitOptions {
  /** Cancels the call, which then rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
}

export const waitRules: Rules<WaitOptions> = {
  signal: withMethods('an AbortSignal', 'throwIfAborted', 'addEventListener', 'removeEventListener'),
};

export const RESOLVED: Promise<void> = Promise.resolve();

/** Checks a call's options and returns its signal. Throws the reason if that has aborted already. */
export function signalOf<Options extends WaitOptions>(
  options: Options | undefined,
  rules: Rules<Options> = waitRules as Rules<Options>,
): AbortSignal | undefined {
  if (options === undefined) return undefined;
  checkOptions(options, rules);
  options.signal?.throwIfAborted();
  return options.signal;
}

/** Calls `cancel` with the reason if the signal aborts. Returns the function that stops listening. */
export function onAbort(signal: AbortSignal | undefined, cancel: (reason: unknown) => void): () => void {
  if (signal === undefined) return ignore;
  const listener = (): void => {
    cancel(signal.reason);
  };
  signal.addEventListener('abort', listener, { once: true });
  return () => {
    signal.removeEventListener('abort', listener);
  };
}

/** Stops waiting for `work` if the signal aborts. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (signal === undefined) return work;
  return new Promise((resolve, reject) => {
    if (signal.aborted) reject(signal.reason);
    work.then(resolve, reject).finally(onAbort(signal, reject)).catch(ignore);
  });
}

/** For calls that return a promise: they reject, and never throw. Unlike `async`, this adds no microtask. */
export function attempt<T>(call: () => Promise<T>): Promise<T> {
  try {
    return call();
  } catch (error) {
    return Promise.reject(error);
  }
}

/** Calls `next` once `work` has resolved: at once if it is `RESOLVED`. */
export function andThen<Next>(work: Promise<void>, next: () => Next): Next | Promise<void> {
  return work === RESOLVED ? next() : (work.then(next) as Promise<void>);
}

/** `work.catch(onError)`, but `RESOLVED` stays itself, so that what follows need not wait either. */
export function orElse(work: Promise<void>, onError: (error: unknown) => void | Promise<void>): Promise<void> {
  return work === RESOLVED ? work : work.catch(onError);
}

/** A promise with its settling functions. Its rejection is never reported as unhandled. */
export class Deferred<T> {
  resolve!: (value: T) => void;
  reject!: (reason: unknown) => void;
  readonly promise: Promise<T> = new Promise<T>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  constructor() {
    this.promise.catch(ignore);
  }
}
