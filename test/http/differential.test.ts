import http from 'node:http';
import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { cutsOf, parse } from './parse';

const SEED = Number(process.env.HTTP_SEED ?? 1);
const ROUNDS = Number(process.env.HTTP_ROUNDS ?? 500);
const NEXT_REQUEST = 'GET /next HTTP/1.1\r\nHost: a\r\n\r\n';
const NEXT_RESPONSE = 'HTTP/1.1 200 Next\r\nContent-Length: 0\r\n\r\n';
const SPLICES = [
  ...'\r\n\t \0:;,="-+019aFx\x0b\x7f\xa0',
  '\r\n',
  '\r\n\r\n',
  '\r\n ',
  '0\r\n\r\n',
  ', chunked',
  'Content-Length: 3\r\n',
  'Transfer-Encoding: chunked\r\n',
  'Transfer-Encoding: identity\r\n',
  'Connection: close\r\n',
];

function generator(seed) {
  let state = seed;
  const below = (count) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * count);
  };
  const pick = (...choices) => choices[below(choices.length)];
  const some = (most, make) => Array.from({ length: below(most + 1) }, make).join('');
  const anyCase = (text) => pick(text, text.toLowerCase(), text.toUpperCase());
  const field = (name, value) => `${anyCase(name)}:${pick(' ', ' ', '', ' \t')}${value}${pick('', '', ' ')}\r\n`;
  const extras = () => some(2, () => field(pick('A', 'X-Length', 'Content-Lengthy'), pick('', '5', 'chunked', 'é')));
  const data = () => pick('a', 'hello, world', '\r\n', '0\r\n\r\n', 'GET / HTTP/1.1\r\n\r\n');
  const sizeLine = (size) =>
    `${pick('', '0')}${anyCase(size.toString(16))}${pick('', '', ';a', ';a=b', ';a="b;c"')}\r\n`;
  const chunk = (bytes = data()) => `${sizeLine(bytes.length)}${bytes}\r\n`;

  function rest(version, framing) {
    const head = extras() + (version === '1.0' ? field('Connection', 'keep-alive') : '');
    if (framing === 'none') return `${head}\r\n`;
    if (framing === 'chunked' && version === '1.1') {
      const codings = field('Transfer-Encoding', anyCase(pick('chunked', 'chunked', 'gzip, chunked')));
      return `${head}${codings}\r\n${some(3, () => chunk())}${sizeLine(0)}${extras()}\r\n`;
    }
    const body = some(2, data);
    return `${field('Content-Length', pick('', '0') + body.length)}${head}\r\n${body}`;
  }

  return {
    request(version = pick('1.1', '1.1', '1.1', '1.0')) {
      const line = `${pick('', '', '\r\n')}${pick('GET', 'POST', 'PUT')} ${pick('/', '/a?b', 'http://a/b')} HTTP/${version}`;
      return `${line}\r\n${field('Host', 'a')}${rest(version, pick('none', 'fixed', 'chunked', 'chunked'))}`;
    },
    response(version = pick('1.1', '1.1', '1.1', '1.0')) {
      const [status, framing] = pick(
        [200, 'fixed'],
        [200, 'chunked'],
        [404, 'chunked'],
        [200, 'none'],
        [204, 'none'],
        [304, 'none'],
      );
      return `HTTP/${version} ${status}${pick(' OK', ' ', '')}\r\n${rest(version, framing)}`;
    },
    mutate(text) {
      // Most of what matters happens next to a line's end or a colon.
      const edges = [...text.matchAll(/[\r\n:]/g)].map((match) => match.index + below(2));
      const at = pick(below(text.length), pick(...edges));
      return text.slice(0, at) + pick('', pick(...SPLICES), pick(...SPLICES)) + text.slice(at + pick(0, 0, 1, 2));
    },
  };
}

const fakeSocket = () => new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });

/** Feeds `pieces` to the socket, and gives what node:http has made of them in the shape that `parse` gives. */
async function observe(socket, pieces, seen, ends) {
  await nextTurn();
  for (const piece of pieces) if (!seen.error && piece !== '') socket.push(Buffer.from(piece, 'latin1'));
  await nextTurn();
  if (ends) socket.push(null);
  await nextTurn();
  const messages = seen.messages
    .filter(({ message }) => message.complete)
    .map(({ message, chunks }) => ({
      start: message.method ? `${message.method} ${message.url}` : `${message.statusCode} ${message.statusMessage}`,
      version: message.httpVersion === '1.0' ? '1.0' : '1.1',
      headers: message.rawHeaders,
      body: Buffer.concat(chunks).toString('latin1'),
      trailers: message.rawTrailers,
    }));
  const { error } = seen;
  socket.destroy();
  return { messages, error };
}

function record(seen, message) {
  const chunks = [];
  seen.messages.push({ message, chunks });
  message.on('data', (chunk) => chunks.push(chunk)).on('error', () => {});
}

function nodeServer(pieces) {
  const seen = { messages: [], error: undefined };
  const socket = fakeSocket();
  const server = http.createServer({ requireHostHeader: false }, (request) => record(seen, request));
  server.on('clientError', (error) => (seen.error ??= error.code)).emit('connection', socket);
  return observe(socket, pieces, seen, false);
}

function nodeClient(pieces) {
  const seen = { messages: [], error: undefined };
  const socket = fakeSocket();
  const request = http.request({ createConnection: () => socket }, (response) => record(seen, response));
  request.on('error', (error) => (seen.error ??= error.code)).end();
  return observe(socket, pieces, seen, true);
}

test.each([
  ['request', undefined, NEXT_REQUEST, nodeServer],
  ['response', 'GET', NEXT_RESPONSE, nodeClient],
])(
  `no %s is framed otherwise than by node:http (seed ${SEED})`,
  async (kind, method, next, node) => {
    const random = generator(SEED);
    const mutants = { agreed: 0, refused: 0 };
    for (let round = 0; round < ROUNDS; round++) {
      const mutations = round % 5 === 0 ? 0 : 1 + (round % 2);
      let text = random[kind]();
      for (let count = 0; count < mutations; count++) text = random.mutate(text);
      // What follows shows where each parser took the message to end.
      text += next;

      const ours = parse([text], method);
      const differing = cutsOf(text).find((pieces) => JSON.stringify(parse(pieces, method)) !== JSON.stringify(ours));
      expect(differing).toBeUndefined();
      // node:http's client takes one final response from a socket, and reports informational ones in another way.
      const accepted = method ? ours.messages.filter(({ start }) => !start.startsWith('1')).slice(0, 1) : ours.messages;

      for (const pieces of [[text], [...text]]) {
        const theirs = await node(pieces);
        // Refusing a message is not framing it, so the comparison ends where either has refused.
        const count =
          theirs.error && mutations > 0 ? Math.min(accepted.length, theirs.messages.length) : accepted.length;
        expect({ text, messages: accepted.slice(0, count) }).toEqual({
          text,
          messages: theirs.messages.slice(0, count),
        });
        if (mutations > 0 && pieces.length === 1) mutants[count > 0 ? 'agreed' : 'refused']++;
      }
      if (mutations === 0) expect({ text, error: ours.error }).toEqual({ text, error: undefined });
    }
    expect(Math.min(mutants.agreed, mutants.refused)).toBeGreaterThan(ROUNDS / 10);
  },
  600_000,
);
