import type { Driver } from '../drivers/driver';
import type { Lifecycle, LifecycleEvent } from './lifecycle';
import type { Settings } from './settings';

/** What a channel's reader and writer need of it. */
export interface ChannelContext {
  readonly driver: Driver;
  readonly settings: Settings;
  readonly state: Lifecycle;
  /** The first failure. */
  readonly error: unknown;
  /** Changes the state and carries out what follows. `error` is the cause, for an event that can be a failure. */
  apply(event: LifecycleEvent, error?: unknown): void;
  /** What a call fails with: `error`, which disposal then does not repeat, or without one `ERR_CLOSED`. */
  reported(error: unknown, closedMessage?: string): unknown;
  /** A call has begun to wait. */
  onBusy(): void;
  /** Waits for a close that is under way. */
  whenFinished(signal?: AbortSignal): Promise<void>;
}
