import { Agent as HttpAgent, type AgentOptions as HttpAgentOptions, type ClientRequestArgs } from 'node:http';

import { duplexerRules, type DuplexerOptions } from '../core/settings';
import type { ConnectOptions } from '../socket/connect';
import type { TlsOptions } from '../tls/policy';
import { checkOptions, defined, duration, integer, limit, ofType, oneOf, type Rules } from '../validate';
import { createConnection, type CreateConnectionOptions } from './create-connection';
import type { SocketStream } from './socket-stream';

type PoolOptions = Pick<
  HttpAgentOptions,
  'keepAliveMsecs' | 'maxSockets' | 'maxTotalSockets' | 'maxFreeSockets' | 'scheduling' | 'timeout' | 'family'
>;

/** Options of `Agent`: those of `http.Agent`'s pool, and those of each connection. */
export interface AgentOptions
  extends PoolOptions, DuplexerOptions, Pick<ConnectOptions, 'lookup' | 'localAddress' | 'connectTimeout' | 'noDelay'> {
  /** Whether idle connections are kept for later requests. Default true. */
  keepAlive?: boolean | undefined;
}

/** @internal */
export const agentRules: Rules<AgentOptions> = {
  ...duplexerRules,
  keepAlive: ofType('boolean'),
  keepAliveMsecs: duration,
  maxSockets: limit(1),
  maxTotalSockets: limit(1),
  maxFreeSockets: limit(0),
  scheduling: oneOf('fifo', 'lifo'),
  timeout: duration,
  family: integer(0, 6),
  lookup: ofType('function'),
  localAddress: ofType('string'),
  connectTimeout: duration,
  noDelay: ofType('boolean'),
};

/** @internal What node:http passes on: the request's options, overlaid with the agent's. */
export type Target = ClientRequestArgs & AgentOptions;

/** @internal A request's `path` is that of its URL, and its `signal` is not the connection's. */
export function connectTo(target: Target, tls?: TlsOptions): SocketStream {
  return createConnection({ ...(target as CreateConnectionOptions), path: target.socketPath, signal: undefined, tls });
}

/**
 * An `http.Agent` whose connections are ours, for `http.request` and anything else that takes an agent. It keeps idle
 * connections by default; they do not keep the process alive, and `destroy()` closes them.
 */
export class Agent extends HttpAgent {
  /** @throws `TypeError` or `RangeError` for an unknown or ill-typed option. */
  constructor(options?: AgentOptions) {
    checkOptions(options, agentRules);
    super({ keepAlive: true, ...defined(options ?? {}) });
  }

  /** @internal The pool counts only the sockets it has been given, so one is returned before it has connected. */
  override createConnection(target: Target): SocketStream {
    return connectTo(target);
  }
}
