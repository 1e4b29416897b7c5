import { ignore } from '../errors';

/**
 * The promise of a write that did not succeed at once. It is never an unhandled rejection, and it knows whether
 * anyone looked at it, so that the next call can report a failure that nobody saw.
 */
export class WritePromise<Result> extends Promise<Result> {
  observed: boolean;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  constructor(executor: (resolve: (result: Result) => void, reject: (reason: unknown) => void) => void) {
    super(executor);
    void this.then(undefined, ignore);
    this.observed = false;
  }
}

// `then` and `await` both read this at once, whereas `await` calls `then` only a microtask later.
Reflect.defineProperty(WritePromise.prototype, 'constructor', {
  get(this: WritePromise<unknown>): typeof WritePromise {
    this.observed = true;
    return WritePromise;
  },
});
