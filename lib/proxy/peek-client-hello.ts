import { onAbort, signalOf, waitRules, type WaitOptions } from '../cancel';
import { timeoutError } from '../errors';
import { Timeout } from '../time/timers';
import { duration, limit as limitRule, withMethods, type Rules } from '../validate';
import { parseClientHello, type ClientHello } from './client-hello';
import { peekWith, type Peekable } from './parsing';

export interface PeekClientHelloOptions extends WaitOptions {
  /** The most input that the hello may take, with the headers of its records. Default 64 KiB. */
  limit?: number | undefined;
  /** The time allowed for the whole hello to arrive; 0 for no limit. Default 10 s. */
  timeout?: number | undefined;
}

const peekRules: Rules<PeekClientHelloOptions> = { ...waitRules, limit: limitRule(1), timeout: duration };
const checkReader = withMethods('a connection or a reader', 'peek', 'readerBuffer');

/**
 * Waits for a TLS client's first message, and returns what it asks for; null if the input is not TLS, or is empty.
 * Rejects with `ERR_INVALID_CLIENT_HELLO`, `ERR_LIMIT_EXCEEDED`, `ERR_UNEXPECTED_EOF` or `ETIMEDOUT`, or like any read.
 * It consumes nothing and closes nothing, also when it fails or is cancelled.
 */
export async function peekClientHello(conn: Peekable, options?: PeekClientHelloOptions): Promise<ClientHello | null> {
  checkReader(conn, 'The connection');
  const signal = signalOf(options, peekRules);
  const { limit = 64 << 10, timeout = 10_000 } = options ?? {};
  const wait = new AbortController();
  const expire = (): void => wait.abort(timeoutError(`No whole TLS ClientHello came within ${timeout} ms`));
  const timer = timeout > 0 ? new Timeout(timeout, expire) : undefined;
  const stopListening = onAbort(signal, (reason) => wait.abort(reason));
  try {
    return await peekWith(conn, parseClientHello, { what: 'The TLS ClientHello', limit, signal: wait.signal });
  } finally {
    timer?.cancel();
    stopListening();
  }
}
