// An HTTP server: a greeting, and an echo that answers while the upload is still coming.
import { serve } from 'bufduplex';
import { httpHandler, type HttpRequest, type HttpResponseInit } from 'bufduplex/http';

import { onStopSignal, parseInteger, runCommand, showAddress } from './command';

const USAGE = `Usage: npm run example:http -- [--port PORT]

Serves GET / and a streaming POST /echo on 127.0.0.1.

  --port PORT    0 for a free one (default 8080)
  -h, --help     show this text`;

const TEXT = { 'Content-Type': 'text/plain; charset=utf-8' };

function notAllowed(allowed: string): HttpResponseInit {
  return { status: 405, headers: { ...TEXT, Allow: allowed }, body: `Use ${allowed}\n` };
}

function answer({ method, target, headers, body }: HttpRequest): HttpResponseInit {
  // A target may be an absolute URL, and may have a query.
  const path = /^(?:\w+:\/\/[^/?]*)?([^?]*)/.exec(target)?.[1];
  if (path === '/' || path === '') {
    if (method !== 'GET' && method !== 'HEAD') return notAllowed('GET, HEAD');
    return { headers: TEXT, body: 'Hello from bufduplex\n' };
  }
  if (path === '/echo') {
    if (method !== 'POST') return notAllowed('POST');
    return { headers: { 'Content-Type': headers.get('content-type') ?? 'application/octet-stream' }, body };
  }
  return { status: 404, headers: TEXT, body: 'Not found\n' };
}

void runCommand(USAGE, ['port'], async (flags) => {
  const port = parseInteger('port', flags.port?.at(-1) ?? '8080', 0, 65535);
  const stopping = new AbortController();
  const server = await serve({ port }, httpHandler(answer, { signal: stopping.signal }));
  onStopSignal(10_000, (grace) => {
    stopping.abort();
    void server.close({ grace });
  });
  console.log(`Listening on http://${showAddress(server.address)}`);
});
