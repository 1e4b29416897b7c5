export { backend } from './backends/select';
export type { WriteData } from './bytes/payload';
export type { DuplexerOptions } from './core/settings';
export type { WaitOptions } from './cancel';
export type { Codec, Decoder, Encoder } from './codec/codec';
export { framed, Framed, FramedReceiver, FramedSender } from './codec/framed';
export { lengthPrefixedCodec, type LengthPrefixedOptions } from './codec/length-prefixed';
export { lineCodec, type LineCodecOptions } from './codec/lines';
export type { Address, CodedError } from './errors';
export { BiLock } from './locks/bilock';
export { copy } from './relay/copy';
export type { Guard } from './locks/guard';
export { BufDuplexer, OwnedReadHalf, OwnedWriteHalf } from './handles/duplexer';
export type { Direction } from './handles/handle';
export { Lease, type LeaseGuard } from './locks/lease';
export { LeasedReader, LeasedWriter, type LendOptions } from './handles/loans';
export {
  BufReader,
  BufWriter,
  type BufReaderOptions,
  type BufWriterOptions,
  type ByteSink,
  type ByteSource,
} from './handles/one-way';
export type { Delimiter, LimitOptions, LineOptions } from './handles/reading';
export type { SendFileOptions } from './handles/writing';
export type { ClientHello } from './proxy/client-hello';
export type { ProxyHeader } from './proxy/header';
export type { ProxyProtocolOptions } from './proxy/receive-header';
export type { SendProxyHeaderOptions } from './proxy/send-header';
export { peekClientHello, type PeekClientHelloOptions } from './proxy/peek-client-hello';
export { RateLimit } from './relay/rate-limit';
export { relay, type RelayCounts, type RelayOptions, type RelayRateLimits } from './relay/relay';
export { UnownedReadBuffer, UnownedWriteBuffer } from './handles/unowned';
export { toWebStreams } from './web/to-streams';
export type { Parts, Unwrapped } from './handles/unwrap';
export type { ListenOptions } from './socket/bind';
export { connect, type ConnectOptions } from './socket/connect';
export { listen, Listener } from './socket/listener';
export type { ConnectionOptions, EndpointOptions } from './socket/options';
export { socketPair } from './socket/pair';
export { secure, type SecureOptions } from './socket/secure';
export { serve, Server, type Handler, type ServeOptions, type ServerCloseOptions } from './socket/server';
export { Socket, type Connection } from './socket/socket';
export { stats, type Stats } from './socket/stats';
export { TlsSocket, type TlsConnection } from './socket/tls-socket';
export { TlsContext } from './tls/context';
export type { TlsContextOptions } from './tls/options';
export type { TlsOptions } from './tls/policy';
export { fromFile } from './transport/file';
export { memoryPair, type MemoryPairOptions } from './transport/memory';
export { fromMessages, type Message, type MessageSink } from './transport/messages';
export type { Transport } from './transport/transport';
export { fromWebStreams, type WebStreams } from './web/from-streams';
