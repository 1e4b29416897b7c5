export type { HttpBody, TextOptions } from './body';
export { HttpConnection, type HttpClientOptions, type HttpConnectionOptions } from './client';
export type { HttpResponse } from './client-response';
export type { Coding } from './codings';
export type { HttpEvent } from './diagnostics';
export { HttpError, type Peer } from './errors';
export type { RequestOptions } from './exchange';
export { httpHandler, type HttpHandlerOptions, type RequestHandler } from './handler';
export type { HttpVersion, RequestHead, ResponseHead } from './head';
export { HttpHeaders, type HeadersInit, type HeaderValue } from './headers';
export type { HttpRequest } from './incoming';
export type { Part } from './multipart';
export { buildMultipart, type Multipart, type MultipartOptions, type PartInit } from './multipart-builder';
export type { MessageInit } from './outgoing';
export { HttpConnectionPool, type HttpPoolOptions, type Origin, type PoolStats } from './pool';
export type { HttpRequestInit } from './request';
export type { HttpHeadInit, HttpResponseInit } from './response';
export {
  reverseProxy,
  type ForwardedRequest,
  type ForwardedResponse,
  type ReverseProxy,
  type ReverseProxyOptions,
} from './reverse-proxy';
export { HttpServerConnection, type HttpServerOptions } from './server';
export type { HttpOptions } from './settings';
export type { BodyInit } from './source';
