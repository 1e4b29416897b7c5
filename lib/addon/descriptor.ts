import type { Ring } from '../bytes/ring';
import { systemError, type Address } from '../errors';
import { beginBatch, continueBatch, nextTick } from '../time/callbacks';
import { setTimeout } from '../time/timers';
import { endTurn } from '../time/turn';
import { openAddon, READABLE, type Addon } from './addon';
import { Batch } from './batch';

const SHORTAGE_BACKOFF = 10;

let loaded: Addon | undefined;
const table: (Descriptor | undefined)[] = [];
const reported: (Descriptor | undefined)[] = [];

/** The receiver of a read that was made in a batch. */
export interface Receiver {
  readonly fd: number;
  onReceived(ring: Ring, result: number, length: number): void;
}

const receives = new Batch<Receiver>(
  (slots, count) => addon().receiveEach(slots, count),
  (receiver, ring, result, length) => receiver.onReceived(ring, result, length),
);

function rethrow(error: unknown): never {
  throw error;
}

/** The addon calls this with a turn's reports, and then with none for as long as it returns true. */
function dispatch(count: number): boolean {
  if (count === 0) return continueBatch();
  const { reports } = addon();
  beginBatch();
  // A handler may close any descriptor and get its number back from the kernel, so all are looked up first.
  for (let index = 0; index < count; index++) {
    const descriptor = (reported[index] = table[reports[2 * index] as number]);
    if (((reports[2 * index + 1] as number) & READABLE) !== 0)
      descriptor?.prepareToRead(count > 1 ? receives : undefined);
  }
  receives.run();
  for (let index = 0; index < count; index++) {
    const descriptor = reported[index];
    reported[index] = undefined;
    try {
      if (descriptor !== undefined && descriptor.fd >= 0) descriptor.onEvents(reports[2 * index + 1] as number);
    } catch (error) {
      nextTick(rethrow, error);
    }
  }
  return true;
}

function onExit(): void {
  // A write that has resolved is expected to leave, even if process.exit() comes next.
  endTurn();
  for (const descriptor of table) descriptor?.onExit();
}

/** The addon, loaded on first use. */
export function addon(): Addon {
  if (loaded === undefined) {
    loaded = openAddon(dispatch);
    process.once('exit', onExit);
  }
  return loaded;
}

/** Returns a call's result, or throws its failure. */
export function checked<Result>(result: Result | number, syscall: string, at?: Address): Result {
  if (typeof result === 'number' && result < 0) throw systemError(result, syscall, at);
  return result as Result;
}

export function openDescriptors(): Descriptor[] {
  return table.filter((descriptor) => descriptor !== undefined);
}

/** The receiver of one native descriptor's events. Making another for the same number takes the descriptor over. */
export abstract class Descriptor {
  /** -1 once released. */
  fd: number;
  private watched: number;
  private resting = 0;

  constructor(fd: number) {
    const previous = table[fd];
    this.fd = fd;
    this.watched = previous?.watched ?? 0;
    if (previous !== undefined) previous.fd = -1;
    while (table.length < fd) table.push(undefined);
    table[fd] = this;
  }

  get isOpen(): boolean {
    return this.fd >= 0;
  }

  /** Comes before any descriptor's `onEvents`, and runs none of the program's code. */
  prepareToRead(_batch: Batch<Receiver> | undefined): void {
    // Only connected sockets read.
  }

  abstract onEvents(events: number): void;

  /** `process.exit()` runs no cleanup hook. */
  onExit(): void {
    // The kernel closes the descriptor.
  }

  setReferenced(referenced: boolean): void {
    if (this.fd >= 0) addon().setReferenced(this.fd, referenced);
  }

  /** Watches for `event` again shortly. After a shortage of memory, watching on would spin. */
  backOff(event: number): void {
    this.watch(event, false);
    this.resting |= event;
    setTimeout(() => {
      this.resting &= ~event;
      this.watch(event, true);
    }, SHORTAGE_BACKOFF).unref();
  }

  watch(event: number, wanted: boolean): void {
    const watched = wanted ? this.watched | event : this.watched & ~event;
    if (watched === this.watched || this.fd < 0 || (this.resting & event) !== 0) return;
    this.watched = watched;
    addon().watch(this.fd, watched);
  }

  protected release(reset: boolean): void {
    if (this.fd < 0) return;
    table[this.fd] = undefined;
    addon().close(this.fd, reset);
    this.fd = -1;
  }
}
