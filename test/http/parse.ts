import { Deframer } from '../../lib/http/deframer';
import { keepsAlive, parseRequestHead, parseResponseHead, requestFraming, responseFraming } from '../../lib/http/head';
import { SectionScanner } from '../../lib/http/section';

/** Every way to cut `text` in two, then in single bytes. */
export function cutsOf(text) {
  return [...Array.from(text, (_char, at) => [text.slice(0, at), text.slice(at)]), [...text]];
}

/**
 * Runs the parser over `pieces` and then the end of the input. They are responses to `method`, or requests if there
 * is none. Gives the whole messages, and the error that stopped it.
 */
export function parse(pieces, method = undefined, limit = 65536) {
  const messages = [];
  const scanner = new SectionScanner('head', limit, method !== undefined);
  let head, deframer, body;

  function finish() {
    const start = method ? `${head.status} ${head.reason}` : `${head.method} ${head.target}`;
    const trailers = deframer.trailers?.fields ?? [];
    messages.push({ start, version: head.version, headers: head.headers.fields, body, trailers });
    deframer = undefined;
    return keepsAlive(head.version, head.headers);
  }

  try {
    for (const piece of pieces) {
      for (let input = Buffer.from(piece, 'latin1'); input.length > 0;) {
        if (deframer) {
          const target = Buffer.allocUnsafe(input.length);
          input = input.subarray(deframer.decode(input, target));
          body += target.toString('latin1', 0, deframer.produced);
        } else {
          input = input.subarray(scanner.scan(input, 0));
          const section = scanner.take();
          if (section === undefined) continue;
          head = method ? parseResponseHead(section, scanner.ascii) : parseRequestHead(section, scanner.ascii);
          deframer = new Deframer(method ? responseFraming(head, method) : requestFraming(head), limit);
          body = '';
        }
        if (deframer.done && !finish()) return { messages };
      }
    }
    deframer?.end();
    if (deframer) finish();
    return { messages };
  } catch (error) {
    if (error.name !== 'HttpError') throw error;
    return { messages, error: `${error.status} ${error.message}` };
  }
}
