import { Server as NetServer } from 'node:net';

import { selectBackend } from '../backends/select';
import type { Acceptor } from '../drivers/socket-driver';
import { codedError, type CodedError } from '../errors';
import { Admission, type AdmissionOptions } from '../socket/admission';
import { listenRules } from '../socket/bind';
import { connectionRules, type ConnectionOptions } from '../socket/options';
import { Server, type ServeOptions } from '../socket/server';
import { checkOptions, ofType, type Rules } from '../validate';
import { checkIdle, checkServer, Feed, withTlsFor, type ListeningHandle, type NodeServer } from './feed';
import { NodeAcceptor, type AcceptedHandle } from './node-acceptor';

/** Options of `overrideListen`. Where to listen is for `listen()` to say. */
export interface OverrideListenOptions extends ConnectionOptions, AdmissionOptions, Pick<ServeOptions, 'onError'> {}

const overrideRules: Rules<OverrideListenOptions> = {
  ...connectionRules,
  proxyProtocol: listenRules.proxyProtocol,
  tls: listenRules.tls,
  onError: ofType('function'),
};

interface Plan {
  readonly options: OverrideListenOptions;
  readonly admission?: Admission | undefined;
}

/** A socket that Node has bound, or under cluster's round robin a stand-in with no descriptor. */
interface BoundHandle extends ListeningHandle {
  readonly fd?: number;
  /** Returns 0 or a negative error number. */
  listen(backlog: number): number;
}

/** Every signature of `listen()` ends in this method, which binds unless it has a handle, and then listens. */
type SetUp = (this: NodeServer, ...args: unknown[]) => void;

const prototype = NetServer.prototype as NetServer & { _listen2: SetUp };

function setField(object: object, name: string, value: unknown): void {
  Object.defineProperty(object, name, { value, writable: true, enumerable: true, configurable: true });
}

/** Until the field is next assigned it reads as `value`. After that it is a plain field again. */
function watchField<Value>(object: object, name: string, value: Value, onAssigned: (value: Value) => void): void {
  const set = (assigned: Value): void => {
    setField(object, name, assigned);
    onAssigned(assigned);
  };
  Object.defineProperty(object, name, { get: () => value, set, configurable: true });
}

function precede(handle: BoundHandle, name: 'close' | 'ref' | 'unref', action: () => unknown): void {
  const method = handle[name].bind(handle);
  handle[name] = (...args: unknown[]) => {
    action();
    method(...args);
  };
}

/** Listens in libuv's place. The handle stays Node's, for `address()`, the socket's file and node:cluster. */
function listenOn(server: NodeServer, handle: BoundHandle, backlog: number, plan: Plan): void {
  const { options, admission } = plan;
  const { fd } = handle;
  const own = fd === undefined ? undefined : (selectBackend().inherit(fd, { ...options, backlog }) as Acceptor);
  const acceptor = new NodeAcceptor(own, options);
  const feed = new Feed(server, options, own === undefined);
  const ours = new Server(acceptor, feed.handler, feed.options, admission);
  feed.start(ours);
  precede(handle, 'close', () => feed.close());
  precede(handle, 'ref', () => ours.ref());
  precede(handle, 'unref', () => ours.unref());

  const listenInNode = handle.listen.bind(handle);
  const onConnection = (status: number, accepted: AcceptedHandle): void => {
    if (status === 0) acceptor.handOver(accepted);
  };
  // Whoever replaces this callback wants libuv's handles, as the primary of a cluster does to pass them round.
  watchField(handle, 'onconnection', onConnection, () => {
    feed.close();
    listenInNode(backlog);
  });
}

function interceptListen(server: NodeServer, handle: BoundHandle, plan: Plan): void {
  const listen = handle.listen.bind(handle);
  handle.listen = (backlog) => {
    handle.listen = listen;
    // libuv holds a failure to bind back until a call such as this.
    if (handle.fd !== undefined && (handle.getsockname?.({}) ?? 0) !== 0) return listen(backlog);
    try {
      listenOn(server, handle, backlog, plan);
      return 0;
    } catch (error) {
      const { errno } = error as Partial<CodedError>;
      if (errno === undefined) throw error;
      return errno;
    }
  };
}

function setUpOnOurs(server: NodeServer, setUp: SetUp, args: unknown[], plan: Plan): void {
  const intercept = (handle: ListeningHandle | null): void => interceptListen(server, handle as BoundHandle, plan);
  if (server._handle === null) watchField(server, '_handle', null, intercept);
  else intercept(server._handle);
  try {
    setUp.apply(server, args);
  } finally {
    setField(server, '_handle', server._handle);
  }
}

/**
 * Makes the server's own `listen()` put its connections on our sockets, and returns the server. Node still binds, so
 * every signature, default, event and error of `listen()` is Node's, and so is its part in a cluster.
 *
 * @throws `TypeError` or `RangeError` for a bad argument, `ERR_SERVER_ALREADY_LISTEN`, and `ERR_NO_NATIVE_SOCKETS` if
 * `tls` or `proxyProtocol` is given on the node:net back end.
 */
export function overrideListen<Target extends NetServer>(server: Target, options?: OverrideListenOptions): Target {
  checkServer(server);
  checkOptions(options, overrideRules);
  checkIdle(server);
  const own = withTlsFor(server, { ...options });
  const plan = { options: own, admission: Admission.for(own) };
  if (selectBackend().name === 'node') {
    if (plan.admission === undefined) return server;
    throw codedError('ERR_NO_NATIVE_SOCKETS', 'These options of overrideListen need native sockets: use attach');
  }
  setField(server, '_listen2', (...args: unknown[]) => setUpOnOurs(server, prototype._listen2, args, plan));
  return server;
}

/** `overrideListen` for every server of this thread. */
export function overrideEveryListen(): void {
  if (selectBackend().name === 'node') return;
  const setUp = prototype._listen2;
  prototype._listen2 = function (...args) {
    // A server pauses its connections in order to send them to another process, which takes a libuv handle.
    if (Object.hasOwn(this, '_listen2') || this.pauseOnConnect) setUp.apply(this, args);
    else setUpOnOurs(this, setUp, args, { options: {} });
  };
}
