import { onAbort, RESOLVED, waitRules } from '../cancel';
import { ignore, isThenable, typeError } from '../errors';
import type { BufDuplexer } from '../ownership/duplexer';
import { checkOptions, ofType, type Rules } from '../validate';
import { HttpError } from './errors';
import type { HttpRequest } from './incoming';
import { errorResponse, type HttpResponseInit } from './response';
import { HttpServerConnection, serverRules, type HttpServerOptions } from './server';
import { releaseSource } from './source';

/** Returns the response, or `undefined` once it has called `respond` or `upgrade` on the connection itself. */
export type RequestHandler = (
  request: HttpRequest,
  connection: HttpServerConnection,
) => HttpResponseInit | undefined | PromiseLike<HttpResponseInit | undefined>;

export interface HttpHandlerOptions extends HttpServerOptions {
  /** When it aborts, idle connections close, and the others do after the request under way. */
  signal?: AbortSignal | undefined;
}

const handlerRules: Rules<HttpHandlerOptions> = { ...serverRules, ...waitRules };

async function answerAll(http: HttpServerConnection, handler: RequestHandler): Promise<void> {
  for (let request; (request = await http.readRequest()) !== null;) {
    let response: HttpResponseInit | undefined;
    try {
      const result = handler(request, http);
      response = isThenable(result) ? await result : result;
      if (response === undefined && http.owesResponse) throw typeError('The handler returned no response');
      const sent = response === undefined ? RESOLVED : http.respond(response);
      // Most responses fit in the ring, and awaiting those would cost each a microtask.
      if (sent !== RESOLVED) await sent;
    } catch (error) {
      releaseSource((response as HttpResponseInit | null | undefined)?.body);
      if (http.owesResponse) await http.respond(errorResponse(error)).catch(ignore);
      throw error;
    }
  }
}

/**
 * Makes a connection handler for `serve` out of a request handler. If that throws, the client gets a 500, or the
 * status of an `HttpError`, and the connection closes. The error is then passed on, unless it is the client's fault.
 * The connection is closed when the returned function settles, also after an upgrade.
 */
export function httpHandler(
  handler: RequestHandler,
  options: HttpHandlerOptions = {},
): (conn: BufDuplexer) => Promise<void> {
  ofType('function')(handler, 'The handler');
  checkOptions(options, handlerRules);
  const { signal, ...serverOptions } = options;
  const open = new Set<HttpServerConnection>();
  onAbort(signal, () => open.forEach((http) => http.closeWhenIdle()));

  return async (conn) => {
    const http = new HttpServerConnection(conn, serverOptions);
    if (signal?.aborted === true) http.closeWhenIdle();
    open.add(http);
    try {
      await answerAll(http, handler);
      await conn[Symbol.asyncDispose]();
    } catch (error) {
      await http.close().catch(ignore);
      // This reaches only a tunnel, whose peer must not take the failure for an end.
      conn.abort(error);
      if (!(error instanceof HttpError && error.peer === 'client')) throw error;
    } finally {
      open.delete(http);
    }
  };
}
