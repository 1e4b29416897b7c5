import { codeOf, peerFaults, type CodedError } from '../errors';
import { show } from '../validate';

const PEER_FAULTS = new Set<unknown>([
  ...['ECONNRESET', 'ECONNABORTED', 'EPIPE', 'ETIMEDOUT', 'ENOTCONN', 'EHOSTUNREACH', 'ENETUNREACH'],
  ...['ERR_UNEXPECTED_EOF', 'ERR_LIMIT_EXCEEDED', 'ERR_INVALID_UTF8', 'ERR_WRITE_QUEUE_FULL'],
]);

function isPeerFault(error: unknown): boolean {
  const { syscall, suppressed } = (error ?? {}) as Partial<CodedError> & { suppressed?: unknown };
  if (suppressed !== undefined) return isPeerFault(suppressed);
  if (peerFaults.has(error as object)) return true;
  // An upstream that cannot be reached, or a file that is too short, is the operator's concern.
  return PEER_FAULTS.has(codeOf(error)) && syscall !== 'connect' && syscall !== 'sendfile';
}

export function warn(error: unknown): void {
  process.emitWarning(error instanceof Error ? error : `A connection handler failed with ${show(error)}`);
}

/** What becomes of an error that the program has not asked for. */
export function warnUnlessPeerFault(error: unknown): void {
  if (!isPeerFault(error)) warn(error);
}
