import { selectedBackend } from '../backends/select';
import { heapPool } from '../bytes/pool';
import { leakCount } from './leaks';

/** What the library holds in this thread. */
export interface Stats {
  /** Connected and connecting sockets. */
  sockets: number;
  listeners: number;
  /** Relays' pipes, in use or spare. Each is two descriptors. */
  pipes: number;
  /** The memory of rings that hold bytes. */
  ringBytes: number;
  /** The memory of spare rings, which is freed when it goes unused. */
  pooledBytes: number;
  /** Connections so far that were dropped unclosed, and closed by the garbage collector. */
  leaked: number;
}

/** Counts what the library holds in this thread. It never fails. */
export function stats(): Stats {
  const { sockets = 0, listeners = 0, pipes = 0, lentBytes = 0, spareBytes = 0 } = selectedBackend()?.usage() ?? {};
  return {
    sockets,
    listeners,
    pipes,
    ringBytes: heapPool.lentBytes + lentBytes,
    pooledBytes: heapPool.spareBytes + spareBytes,
    leaked: leakCount(),
  };
}
