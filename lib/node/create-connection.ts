import { addAbortSignal } from 'node:stream';

import { typeError } from '../errors';
import { parseConnectArguments, type ConnectArguments, type StreamConnectOptions } from './dial';
import { SocketStream } from './socket-stream';

/** The options of `net.createConnection`, and those of our connections. */
export interface CreateConnectionOptions extends StreamConnectOptions {
  /** Default false. */
  allowHalfOpen?: boolean | undefined;
  highWaterMark?: number | undefined;
  /** Calls `setTimeout` before connecting. */
  timeout?: number | undefined;
  /** Destroys the stream, whether or not it has connected. */
  signal?: AbortSignal | undefined;
}

/** Ignoring one of these would leave a program waiting for input that goes elsewhere. */
const UNSUPPORTED = ['fd', 'onread'];

/**
 * `net.createConnection` on our sockets. It returns a stream at once, which queues writes, and emits `'lookup'`,
 * `'connect'` and `'ready'`, or else `'error'`. With no arguments the stream waits for its `connect()`. Destroying it
 * cancels the attempt.
 *
 * @throws `TypeError` or `RangeError` for a bad argument, and for the options `fd` and `onread`.
 */
export function createConnection(options?: CreateConnectionOptions, listener?: () => void): SocketStream;
export function createConnection(port: number | string, host?: string, listener?: () => void): SocketStream;
export function createConnection(portOrPath: number | string, listener?: () => void): SocketStream;
export function createConnection(...args: ConnectArguments): SocketStream {
  if (args.length === 0) return new SocketStream({ allowHalfOpen: false });
  const [options, listener] = parseConnectArguments(args);
  const unsupported = UNSUPPORTED.find((name) => Reflect.get(options, name) !== undefined);
  if (unsupported !== undefined) throw typeError(`The option "${unsupported}" is not supported`);
  const { allowHalfOpen, highWaterMark, timeout, signal } = options as CreateConnectionOptions;
  const stream = new SocketStream({ allowHalfOpen: Boolean(allowHalfOpen), highWaterMark });
  if (timeout) stream.setTimeout(timeout);
  if (signal !== undefined) addAbortSignal(signal, stream);
  return stream.destroyed ? stream : stream.connect(options, listener);
}
