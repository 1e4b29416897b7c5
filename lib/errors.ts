import type { constants } from 'node:os';
import { getSystemErrorMap, getSystemErrorName } from 'node:util';

/** An error with a stable `code`. Those from the operating system also say which call failed, and on what address. */
export interface CodedError extends Error {
  code: string;
  errno?: number;
  syscall?: string;
  address?: string;
  port?: number;
  /** When a connect tried several addresses: the error of each. */
  errors?: CodedError[];
}

/** A TCP endpoint or the path of a Unix socket. */
export type Address =
  { host: string; port: number; path?: undefined } | { path: string; host?: undefined; port?: undefined };

export function codedError(code: string, message: string, options?: ErrorOptions): CodedError {
  return Object.assign(new Error(message, options), { code });
}

export function typeError(message: string): TypeError & CodedError {
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_ARG_TYPE' });
}

export function rangeError(message: string): RangeError & CodedError {
  return Object.assign(new RangeError(message), { code: 'ERR_OUT_OF_RANGE' });
}

export function closedError(message: string = 'The connection is closed'): CodedError {
  return codedError('ERR_CLOSED', message);
}

/** `failure`, or without one `ERR_CLOSED`. A signal's reason may be null, and counts. */
export function orClosed(failure: unknown, message?: string): unknown {
  return failure === undefined ? closedError(message) : failure;
}

export function movedError(): CodedError {
  return codedError(
    'ERR_MOVED',
    'This handle has given up the connection: it was split, relayed, finished or taken apart',
  );
}

const reasonsForGivingUp = new WeakSet();

/** Marks an error as saying only that we will wait no longer. A connection that it ends keeps a complete reply. */
export function givingUp<Reason extends Error>(reason: Reason): Reason {
  reasonsForGivingUp.add(reason);
  return reason;
}

export function isGivingUp(reason: unknown): boolean {
  return reasonsForGivingUp.has(reason as object);
}

type SystemCode = keyof typeof constants.errno;

let errnos: Map<string, number> | undefined;

/** libuv's number for a code, as in Node's own errors. On Windows it is not the one in `os.constants`. */
function errnoOf(code: SystemCode): number {
  errnos ??= new Map(Array.from(getSystemErrorMap(), ([errno, [name]]) => [name, errno]));
  return errnos.get(code) as number;
}

export function timeoutError(message: string): CodedError {
  return givingUp(Object.assign(codedError('ETIMEDOUT', message), { errno: errnoOf('ETIMEDOUT') }));
}

export function limitError(what: string, limit: number): CodedError {
  return codedError('ERR_LIMIT_EXCEEDED', `${what} the limit of ${limit} bytes`);
}

export function detachedError(what: string): CodedError {
  return codedError('ERR_DETACHED', `${what} was detached or transferred while it held bytes of the stream`);
}

/** Shaped like Node's own system errors. `failure` is a code, or a negative errno from the addon. */
export function systemError(failure: SystemCode | number, syscall: string, at?: Address): CodedError {
  const errno = typeof failure === 'number' ? failure : errnoOf(failure);
  const code = getSystemErrorName(errno);
  if (at === undefined) return Object.assign(codedError(code, `${syscall} ${code}`), { errno, syscall });
  const where = at.path === undefined ? { address: at.host, port: at.port } : { address: at.path };
  // Node spells the code out for a failure to listen, and programs search for those words.
  const description = syscall === 'listen' ? `: ${getSystemErrorMap().get(errno)?.[1] ?? 'unknown error'}` : '';
  const message = `${syscall} ${code}${description} ${Object.values(where).join(':')}`;
  return Object.assign(codedError(code, message.trimEnd()), { errno, syscall }, where);
}

/** Errors that a peer caused, though their code does not say so. A server drops them, as it does resets. */
export const peerFaults: WeakSet<object> = new WeakSet();

/** The `code` of anything that was thrown. */
export function codeOf(error: unknown): unknown {
  return (error as { code?: unknown } | null | undefined)?.code;
}

/** Foreign code can fail with `null` or `undefined`, which here mean "no error". */
export function asFailure(thrown: unknown): unknown {
  return thrown ?? codedError('ERR_TRANSPORT', 'The transport failed without giving a reason');
}

/** A failure for a promise to resolve with. A thenable would be followed instead, and might reject or never settle. */
export function asValue(failure: unknown): unknown {
  return isThenable(failure) ? codedError('ERR_CLOSED', 'The connection was aborted', { cause: failure }) : failure;
}

export function isThenable<T>(value: T | PromiseLike<T>): value is PromiseLike<T> {
  return typeof (value as Partial<PromiseLike<T>> | null | undefined)?.then === 'function';
}

export function ignore(): void {
  // For outcomes that are reported some other way.
}
