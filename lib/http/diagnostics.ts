import { channel, type Channel } from 'node:diagnostics_channel';

import type { BufDuplexer } from '../handles/duplexer';
import type { RequestHead, ResponseHead } from './head';

/** What the `bufduplex:http:*` diagnostics channels publish. `response` is set on those that end in `:response`. */
export interface HttpEvent {
  readonly connection: BufDuplexer;
  /** The same object in a request's two events. Undefined when a server refuses a head that it could not parse. */
  readonly request: RequestHead | undefined;
  readonly response?: ResponseHead | undefined;
}

export const clientRequests: Channel = channel('bufduplex:http:client:request');
export const clientResponses: Channel = channel('bufduplex:http:client:response');
export const serverRequests: Channel = channel('bufduplex:http:server:request');
export const serverResponses: Channel = channel('bufduplex:http:server:response');

export function publish(to: Channel, connection: BufDuplexer, request?: RequestHead, response?: ResponseHead): void {
  if (to.hasSubscribers) to.publish({ connection, request, response } satisfies HttpEvent);
}
