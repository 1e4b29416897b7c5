import { codedError } from '../errors';

/** Whether `BUFDUPLEX_DEBUG=1` was set when the library loaded. */
export const DEBUG: boolean = process.env.BUFDUPLEX_DEBUG === '1';

const stale: object = new Proxy(
  {},
  {
    get(_target, name): undefined {
      // A view can go stale before the promise that carries it is resolved.
      if (name === 'then') return undefined;
      throw codedError('ERR_STALE_VIEW', 'This view of a ring was used after the call that ended its loan');
    },
  },
);

const standIns = new WeakMap<object, Buffer[]>();

/** A stand-in for a view, with memory of its own so that it can be expired. */
export function standIn(view: Buffer, lender: object): Buffer {
  const copy = Buffer.allocUnsafeSlow(view.length);
  view.copy(copy);
  if (standIns.get(lender)?.push(copy) === undefined) standIns.set(lender, [copy]);
  return copy;
}

export function expireStandIns(lender: object): void {
  standIns.get(lender)?.splice(0).forEach(expire);
}

/** Takes a stand-in's memory away and makes its every property throw. */
export function expire(view: Buffer): void {
  const memory = view.buffer as ArrayBuffer;
  if (memory.byteLength > 0) structuredClone(memory, { transfer: [memory] });
  Object.setPrototypeOf(view, stale);
}
