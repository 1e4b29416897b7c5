import { ignore } from '../errors';

/**
 * The promise of a write that did not succeed at once. It is never an unhandled rejection, and it knows whether
 * anyone looked at it, so that the next call can report a failure that nobody saw.
 */
export class WritePromise<Result> extends Promise<Result> {
  observed = false;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  constructor(executor: (resolve: (result: Result) => void, reject: (reason: unknown) => void) => void) {
    super(executor);
    void super.then(undefined, ignore);
  }

  override then<Fulfilled = Result, Rejected = never>(
    onFulfilled?: ((value: Result) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    this.observed = true;
    return super.then(onFulfilled, onRejected);
  }
}
