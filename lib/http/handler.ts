import { onAbort, orElse, RESOLVED, waitRules } from '../cancel';
import { ignore, isThenable, typeError } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { ShortLivedSet } from '../short-lived-set';
import { checkOptions, ofType, type Rules } from '../validate';
import { isClientsFault, isDeparture } from './errors';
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

async function fail(http: HttpServerConnection, error: unknown, response?: HttpResponseInit | null): Promise<never> {
  releaseSource(response?.body);
  if (http.owesResponse && !isDeparture(error)) await http.respond(errorResponse(error)).catch(ignore);
  throw error;
}

function reply(http: HttpServerConnection, response: HttpResponseInit | undefined): Promise<void> {
  if (response === undefined) {
    return http.owesResponse ? fail(http, typeError('The handler returned no response')) : RESOLVED;
  }
  return orElse(http.respond(response), (error) => fail(http, error, response));
}

/** Not `async`, so that a handler that needs no waiting costs no promise. */
function answer(http: HttpServerConnection, handler: RequestHandler, request: HttpRequest): Promise<void> {
  try {
    const result = handler(request, http);
    if (!isThenable(result)) return reply(http, result);
    return Promise.resolve(result).then(
      (response) => reply(http, response),
      (error: unknown) => fail(http, error),
    );
  } catch (error) {
    return fail(http, error);
  }
}

/**
 * Makes a connection handler for `serve` out of a request handler. If that throws, the client gets a 500, or the
 * status of an `HttpError`, and the connection closes. The error is then passed on, unless it is the client's fault
 * or comes from `request.signal`. The connection is closed when the returned function settles, also after an upgrade.
 */
export function httpHandler(
  handler: RequestHandler,
  options: HttpHandlerOptions = {},
): (conn: BufDuplexer) => Promise<void> {
  ofType('function')(handler, 'The handler');
  checkOptions(options, handlerRules);
  const { signal, ...serverOptions } = options;
  const open = new ShortLivedSet<HttpServerConnection>();
  onAbort(signal, () => {
    for (const http of open) http.closeWhenIdle();
  });

  return async (conn) => {
    const http = new HttpServerConnection(conn, serverOptions);
    if (signal?.aborted === true) http.closeWhenIdle();
    open.add(http);
    try {
      await http.readRequests(undefined, (request) => answer(http, handler, request));
      await conn[Symbol.asyncDispose]();
    } catch (error) {
      await http.close().catch(ignore);
      // This reaches only a tunnel, whose peer must not take the failure for an end.
      conn.abort(error);
      if (!isClientsFault(error) && !isDeparture(error)) throw error;
    } finally {
      open.delete(http);
    }
  };
}
