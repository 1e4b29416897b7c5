import { loadedAddon, openDescriptors } from '../addon/descriptor';
import { usage } from '../bytes/pool';
import { Acceptor } from './acceptor';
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
  const descriptors = openDescriptors();
  const listeners = descriptors.filter((descriptor) => descriptor instanceof Acceptor).length;
  const [pipes, lentBytes, spareBytes] = loadedAddon()?.usage() ?? [0, 0, 0];
  return {
    sockets: descriptors.length - listeners,
    listeners,
    pipes,
    ringBytes: usage.borrowed + lentBytes,
    pooledBytes: usage.pooled + spareBytes,
    leaked: leakCount(),
  };
}
