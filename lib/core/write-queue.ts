import type { Payload } from '../bytes/payload';
import { onAbort, RESOLVED } from '../cancel';
import { ignore } from '../errors';
import { WritePromise } from './write-promise';

/** From this length on, small writes share an operation: each costs far more memory than its bytes. */
const LONG_QUEUE = 64;

/** The bytes of a write that are not in memory, such as a file's. */
export interface Source {
  readonly isSent: boolean;
  /** Like `Driver.send`, while the ring is empty. It may add bytes to the ring instead, which do not count. */
  send(limit: number): number | Promise<number>;
  close(): void;
}

/** A call that waits for its turn on the writing side: a write, or else an action that needs room in the ring. */
export class Operation<Result = unknown> {
  previous: Operation | undefined = undefined;
  next: Operation | undefined = undefined;
  /** `ignore` unless a signal can cancel it. */
  stopListening: () => void = ignore;
  private settle: { resolve(result: Result): void; reject(reason: unknown): void } | undefined = undefined;
  private waited: WritePromise<Result> | undefined = undefined;
  /** Set if it succeeded before anyone had its promise, which is dear to make. */
  private done: Promise<Result> | undefined = undefined;

  constructor(
    readonly payload: Payload | undefined,
    /** The free bytes that the action needs, or `Infinity` for an empty ring. */
    readonly room: number = 0,
    readonly action: () => Result | Promise<void> | undefined = () => undefined,
    /** What is sent before the action. */
    readonly source?: Source,
  ) {}

  /** Whether it has bytes of its own to send. */
  get isWrite(): boolean {
    return this.payload !== undefined || this.source !== undefined;
  }

  get promise(): WritePromise<Result> {
    return (this.waited ??= new WritePromise((resolve, reject) => (this.settle = { resolve, reject })));
  }

  get outcome(): Promise<Result> {
    return this.done ?? this.promise;
  }

  resolve(result: Result): void {
    if (this.settle !== undefined) this.settle.resolve(result);
    else this.done = (result === undefined ? RESOLVED : Promise.resolve(result)) as Promise<Result>;
  }

  reject(reason: unknown): void {
    if (this.outcome === this.waited) this.settle?.reject(reason);
  }

  /** It could not be done at once. */
  wait(signal: AbortSignal | undefined, cancel: (reason: unknown) => void): void {
    this.payload?.copyPooledChunks();
    this.stopListening = onAbort(signal, cancel);
  }
}

/** Operations in call order. */
export class WriteQueue {
  head: Operation | undefined = undefined;
  /** Unsent bytes of all queued writes. */
  bytes = 0;
  /** Whether the driver has been shown any of the first write. */
  headStarted = false;
  private tail: Operation | undefined = undefined;
  private length = 0;

  push(operation: Operation): void {
    operation.previous = this.tail;
    if (this.tail === undefined) this.head = operation;
    else this.tail.next = operation;
    this.tail = operation;
    this.length++;
    this.bytes += operation.payload?.remaining ?? 0;
  }

  /** Adds a write that cannot be cancelled to the last such write, if that is worth it. Returns their promise. */
  merge(payload: Payload): WritePromise<unknown> | undefined {
    const { tail } = this;
    if (this.length < LONG_QUEUE || tail?.stopListening !== ignore || tail.payload?.absorb(payload) !== true) return;
    this.bytes += payload.remaining;
    return tail.promise;
  }

  includes(operation: Operation): boolean {
    return operation === this.head || operation.previous !== undefined;
  }

  /** The driver has taken `count` bytes of the first write. */
  advance(count: number): void {
    this.headStarted = true;
    this.head?.payload?.advance(count);
    if (this.head?.source === undefined) this.bytes -= count;
  }

  complete(operation: Operation, result: unknown): void {
    this.remove(operation);
    operation.resolve(result);
  }

  remove(operation: Operation): void {
    if (!this.includes(operation)) return;
    const { previous, next } = operation;
    this.headStarted &&= previous !== undefined;
    if (previous === undefined) this.head = next;
    else previous.next = next;
    if (next === undefined) this.tail = previous;
    else next.previous = previous;
    operation.previous = operation.next = undefined;
    operation.stopListening();
    operation.source?.close();
    this.length--;
    this.bytes -= operation.payload?.remaining ?? 0;
  }

  toArray(): Operation[] {
    const operations: Operation[] = [];
    for (let operation = this.head; operation !== undefined; operation = operation.next) operations.push(operation);
    return operations;
  }
}
