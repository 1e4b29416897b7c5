import { Socket } from 'node:net';
import timers from 'node:timers';

interface Timers {
  readonly setTimeout: (callback: () => void, delay?: number) => NodeJS.Timeout;
  readonly setInterval: (callback: () => void, delay: number) => NodeJS.Timeout;
  readonly clearTimeout: (timer: NodeJS.Timeout | undefined) => void;
}

type TimerClass = new (
  callback: () => void,
  delay: number,
  args: undefined,
  repeats: boolean,
  referenced: boolean,
) => NodeJS.Timeout;

function isRealTimer(value: unknown): value is NodeJS.Timeout {
  return typeof value === 'object' && value !== null && '_idleTimeout' in value;
}

/** A socket's timer is always Node's own, and its class makes others. */
function timersFromSocket(): Timers | undefined {
  const socket = new Socket().setTimeout(1);
  const timer = Object.getOwnPropertySymbols(socket)
    .map((key): unknown => Reflect.get(socket, key))
    .find(isRealTimer);
  socket.setTimeout(0);
  if (timer === undefined) return undefined;
  const Timer = timer.constructor as TimerClass;
  return {
    setTimeout: (callback, delay = 1) => new Timer(callback, delay, undefined, false, true).refresh(),
    setInterval: (callback, delay) => new Timer(callback, delay, undefined, true, true).refresh(),
    clearTimeout: (running) => void running?.close(),
  };
}

/** Node's own timers, even if a test has put fake ones in their place. Those forget their work when removed. */
export function realTimers(): Timers {
  const probe = timers.setTimeout(() => undefined);
  timers.clearTimeout(probe);
  return isRealTimer(probe) ? timers : (timersFromSocket() ?? timers);
}
