import { codeOf, peerFaults } from '../errors';

/** Which end of a connection a message came from. */
export type Peer = 'client' | 'server';

/** A fault in what the peer sent. Faults of the connection and of the program have their usual errors. */
export class HttpError extends Error {
  override readonly name: string = 'HttpError';
  /** Who sent the faulty message, if it came from a connection. */
  peer: Peer | undefined = undefined;
  /** If a client's request failed before its response: whether the connection had carried a request before. */
  declare readonly reusedSocket?: boolean;

  /** @internal */
  constructor(
    readonly code: string,
    /** What a server answers with: the fitting status for a client's fault, 502 or 504 for another server's. */
    public status: number,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function malformed(message: string, options?: ErrorOptions): HttpError {
  return new HttpError('ERR_HTTP_MALFORMED', 400, message, options);
}

export function unsupported(status: number, message: string): HttpError {
  return new HttpError('ERR_HTTP_UNSUPPORTED', status, message);
}

export function cutOff(message: string): HttpError {
  return new HttpError('ERR_UNEXPECTED_EOF', 400, message);
}

export function tooLarge(status: 413 | 431, what: string, option: string, limit: number): HttpError {
  return new HttpError('ERR_LIMIT_EXCEEDED', status, `${what} exceeds ${option} (${limit})`);
}

export function tooSlow(what: string, option: string, limit: number): HttpError {
  return new HttpError('ETIMEDOUT', 408, `${what} did not arrive within ${option} (${limit} ms)`);
}

export function notTaken(option: string, limit: number): HttpError {
  return new HttpError('ETIMEDOUT', 408, `No more of the request was read within ${option} (${limit} ms)`);
}

/** The reason of `request.signal`. Its status is the one that nginx logs, and is never sent. */
export function clientGone(cause: unknown): unknown {
  const options = cause === undefined ? undefined : { cause };
  return blame('client', new HttpError('ERR_HTTP_CLIENT_GONE', 499, 'The client has gone', options));
}

/** Whether `error` is the reason of `request.signal`, which Node's own calls wrap in an `AbortError`. */
export function isDeparture(error: unknown): boolean {
  return [error, (error as Error | null | undefined)?.cause].some((one) => codeOf(one) === 'ERR_HTTP_CLIENT_GONE');
}

export function isClientsFault(error: unknown): error is HttpError {
  return error instanceof HttpError && error.peer === 'client';
}

/** The first blame sticks: in a proxy, a client's fault also passes through the connection to the server. */
export function blame(peer: Peer, error: unknown): unknown {
  if (error instanceof HttpError && error.peer === undefined) {
    error.peer = peer;
    if (peer === 'client') peerFaults.add(error);
    else error.status = error.status === 408 ? 504 : 502;
  }
  return error;
}
