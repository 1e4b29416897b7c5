import { ignore } from '../errors';

/**
 * The promise of a write that did not succeed at once. It is never an unhandled rejection, and it knows whether
 * anyone looked at it, so that the next call can report a failure that nobody saw.
 */
export class Receipt<Result> extends Promise<Result> {
  observed = false;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  static create<Result>(
    executor: (resolve: (result: Result) => void, reject: (reason: unknown) => void) => void,
  ): Receipt<Result> {
    const receipt = new Receipt<Result>(executor);
    receipt.catch(ignore);
    receipt.observed = false;
    return receipt;
  }

  static rejected(reason: unknown): Receipt<never> {
    return Receipt.create((_resolve, reject) => reject(reason));
  }

  override then<Fulfilled = Result, Rejected = never>(
    onFulfilled?: ((value: Result) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    this.observed = true;
    return super.then(onFulfilled, onRejected);
  }
}
