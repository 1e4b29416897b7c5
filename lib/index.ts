export type { WriteData } from './buffer/payload';
export type { DuplexerOptions } from './buffer/settings';
export type { WaitOptions } from './cancel';
export type { Codec, Decoder, Encoder } from './codec/codec';
export { framed, Framed, FramedReceiver, FramedSender } from './codec/framed';
export { lengthPrefixedCodec, type LengthPrefixedOptions } from './codec/length-prefixed';
export { lineCodec, type LineCodecOptions } from './codec/lines';
export type { Address, CodedError } from './errors';
export { BiLock } from './ownership/bilock';
export { copy } from './ownership/copy';
export { BufDuplexer } from './ownership/duplexer';
export type { Guard } from './ownership/guard';
export { OwnedReadHalf, OwnedWriteHalf } from './ownership/halves';
export type { Direction } from './ownership/handle';
export { Lease, type LeaseGuard } from './ownership/lease';
export { LeasedReader, LeasedWriter, type LendOptions } from './ownership/loans';
export {
  BufReader,
  BufWriter,
  type BufReaderOptions,
  type BufWriterOptions,
  type ByteSink,
  type ByteSource,
} from './ownership/one-way';
export type { Delimiter, LimitOptions, LineOptions } from './ownership/reading';
export { relay, type RelayCounts, type RelayOptions } from './ownership/relay';
export { UnownedReadBuffer, UnownedWriteBuffer } from './ownership/unowned';
export { toWebStreams } from './ownership/web-streams';
export type { Parts, Unwrapped } from './ownership/unwrap';
export type { ListenOptions } from './socket/acceptor';
export { connect, type ConnectOptions } from './socket/connect';
export { listen, Listener } from './socket/listener';
export type { ConnectionOptions, EndpointOptions } from './socket/options';
export { socketPair } from './socket/pair';
export { serve, Server, type Handler, type ServeOptions, type ServerCloseOptions } from './socket/server';
export { Socket, type Connection } from './socket/socket';
export { stats, type Stats } from './socket/stats';
export { fromFile } from './transport/file';
export { memoryPair, type MemoryPairOptions } from './transport/memory';
export { fromMessages, type Message, type MessageSink } from './transport/messages';
export type { Transport } from './transport/transport';
export { fromWebStreams, type WebStreams } from './transport/web';
