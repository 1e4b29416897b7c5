export { adopt, type AdoptOptions } from './adopt';
export { Agent, type AgentOptions } from './agent';
export { attach, type AttachOptions } from './attach';
export type { SocketLike } from './socket-like';
export { toNodeStream, type NodeStreamOptions, type SocketStream } from './socket-stream';
export { fromNodeStream } from './stream-transport';
export { startTls } from './tls';
export type { StartTlsOptions } from './tls-options';
export type { TlsTransport } from './tls-transport';
