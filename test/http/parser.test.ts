import { cutsOf, parse } from './parse';

const post = (fields, body = '') => `POST / HTTP/1.1\r\nHost: a\r\n${fields}\r\n\r\n${body}`;
const chunked = (body) => post('Transfer-Encoding: chunked', body);

/** What the parser makes of `text`, which must not depend on where it is cut. */
function outcomeOf(text, method = undefined, limit = undefined) {
  const outcomes = new Set(cutsOf(text).map((pieces) => JSON.stringify(parse(pieces, method, limit))));
  expect(outcomes.size).toBe(1);
  return JSON.parse([...outcomes][0]);
}

describe('refuses', () => {
  test.each([
    [post('Content-Length: 1\r\nTransfer-Encoding: chunked'), /both Content-Length and Transfer-Encoding/],
    [post('Transfer-Encoding: chunked\r\nContent-Length: 0'), /both Content-Length and Transfer-Encoding/],
    [post('Content-Length: 1\r\nContent-Length: 2'), /values differ/],
    [post('Content-Length: 1, 2'), /values differ/],
    ...['', '+1', '-1', '0x1', '1.0', '1e3', '1 1', '1\xa0', '9007199254740992'].map((length) => [
      post(`Content-Length: ${length}`),
      /not a valid length/,
    ]),
    [post('Transfer-Encoding: gzip'), /must end with chunked/],
    [post('Transfer-Encoding: chunked, gzip'), /after chunked/],
    [post('Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked'), /after chunked/],
    ...['', 'chunked,', '"chunked"', 'chunked;q=1', '\xa0chunked'].map((value) => [
      post(`Transfer-Encoding: ${value}`),
      /not a list of codings/,
    ]),
    ['POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n', /HTTP\/1.0 message has Transfer-Encoding/],
    ...['', 'g', '-1', '0x1', ' 1', '1 ', '1;', '1;a="', '1;a=b c', '1\0', '20000000000000'].map((line) => [
      chunked(`${line}\r\na\r\n0\r\n\r\n`),
      /not a chunk size/,
    ]),
    [chunked('1\na\r\n'), /LF without a CR/],
    [chunked('1;a="\n"\r\na\r\n'), /LF without a CR/],
    [chunked('1\ra\r\n'), /CR without an LF/],
    ...['ab\r\n', 'a\n0', 'a\r0', 'a0\r\n'].map((rest) => [chunked(`1\r\n${rest}`), /does not end with CRLF/]),
    [chunked('0\r\n\n'), /LF without a CR/],
    [chunked('0\r\nContent-Length: 1\r\n\r\n'), /must not be a trailer/],
    [chunked('0\r\nGET / HTTP/1.1\r\n\r\n'), /no colon/],
    [chunked('1\r\na\r\n0\r\n'), /cut off/],
    [post('Content-Length: 3', 'ab'), /after 2 of the body's 3 bytes/],
    [post('A: b\r\n c'), /folded/],
    [post('A: b\r\n\tc: d'), /folded/],
    ['GET / HTTP/1.1\r\n Host: a\r\n\r\n', /starts with white space/],
    [post('A : b'), /white space before its colon/],
    [post('A\t: b'), /white space before its colon/],
    [post(': b'), /not a header name/],
    [post('\xe9: b'), /not a header name/],
    [post('A\r\nB: c'), /no colon/],
    [post('A: b\0'), /control byte 0x00/],
    [post('A: b\rC: d'), /CR without an LF/],
    ['GET / HTTP/1.1\n', /LF without a CR/],
    ['\x16\x03\x01', /control byte 0x16/],
    ['GET / HTTP/1.1\r\n\r\n', /Host header is missing/],
    [post('host: a'), /Host header is repeated/],
    ['GET / HTTP/1.0\r\nHost:\r\nHost:\r\n\r\n', /Host header is repeated/],
    ['GET / HTTP/1.1\r\nHost: a/b\r\n\r\n', /not a host/],
    ['GET /\r\nHost: a b\r\n\r\n', /not a request line/],
    ['GET  / HTTP/1.1\r\n\r\n', /not an HTTP version/],
    ['GET / http/1.1\r\n\r\n', /not an HTTP version/],
    ...['GET a', 'GET *', 'GET /\xe9', 'GET /\t', 'GET http://u@a/', 'CONNECT /', 'CONNECT a'].map((start) => [
      `${start} HTTP/1.1\r\nHost: a\r\n\r\n`,
      /not a valid target/,
    ]),
    ['CONNECT a:1 HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\na', /must not have a body/],
  ])('the request %j', (text, cause) => {
    expect(outcomeOf(text)).toEqual({ messages: [], error: expect.stringMatching(`^400 .*${cause.source}`) });
  });

  test.each([
    ['HTTP/1.1 20 OK', /not a status line/],
    ['HTTP/1.1 200OK', /not a status line/],
    ['HTTP/1.1 099 OK', /not a status line/],
    ['ICY 200 OK', /not an HTTP version/],
    ['HTTP/1.1 200 OK\r\nContent-Length: 0\r\nTransfer-Encoding: chunked', /both/],
    ['HTTP/1.1 200 OK\r\nContent-Length: 0\r\nContent-Length: 1', /differ/],
    ['HTTP/1.1 200 OK\r\n A: b', /starts with white space/],
  ])('the response %j', (head, cause) => {
    expect(outcomeOf(`${head}\r\n\r\n`, 'GET')).toEqual({ messages: [], error: expect.stringMatching(cause) });
  });

  test('another major version with 505', () => {
    expect(outcomeOf('PRI * HTTP/2.0\r\n\r\n').error).toMatch(/^505 /);
  });

  test('a head, or trailers, one byte over the limit', () => {
    const head = post('A: b');
    expect(outcomeOf(head + head, undefined, head.length).messages).toHaveLength(2);
    expect(outcomeOf(head, undefined, head.length - 1).error).toMatch(/^431 The head/);
    expect(outcomeOf('\r\n'.repeat(40), undefined, 64).error).toMatch(/^431 The head/);
    expect(outcomeOf(chunked(`0\r\nA: ${'b'.repeat(58)}\r\n\r\n`), undefined, 64).error).toMatch(/^431 The trailer/);
  });

  test('an endless chunk extension', () => {
    expect(parse([chunked(`1;${'a'.repeat(20_000)}`)]).error).toMatch(/size line is over/);
  });
});

describe('accepts', () => {
  test.each([
    [
      'POST / HTTP/1.1\r\nhOST: a\r\ntRANSFER-eNCODING: ChUnKeD\r\n\r\nA\r\n0123456789\r\n0\r\n\r\n',
      { body: '0123456789' },
    ],
    [`\r\n\r\n${post('Content-Length: 1', 'a')}`, { start: 'POST /', body: 'a' }],
    [
      chunked('01;a;b=c ; d = "e;\\""\r\nx\r\n000;last\r\nT: 1\r\nt: 2\r\n\r\n'),
      { body: 'x', trailers: ['T', '1', 't', '2'] },
    ],
    ['GET /old HTTP/1.0\r\n\r\n', { version: '1.0', headers: [] }],
    ['GET / HTTP/1.2\r\nHost: [::1]:80\r\n\r\n', { version: '1.1' }],
    [post('Content-Length: 2\r\nContent-Length: 2, 2', 'ab'), { body: 'ab' }],
    [post('A:\r\nB:\t c: d \t\r\nC:\xe9\xa0'), { headers: ['Host', 'a', 'A', '', 'B', 'c: d', 'C', '\xe9\xa0'] }],
    ['OPTIONS * HTTP/1.1\r\nHost:\r\n\r\n', { start: 'OPTIONS *' }],
    ['M-SEARCH http://a:1/b?c[]=| HTTP/1.1\r\nHost: a\r\n\r\n', { start: 'M-SEARCH http://a:1/b?c[]=|' }],
    ['CONNECT [::1]:443 HTTP/1.1\r\nHost: a\r\n\r\n', { start: 'CONNECT [::1]:443' }],
  ])('the request %j', (text, expected) => {
    expect(outcomeOf(text)).toEqual({ messages: [expect.objectContaining(expected)] });
  });

  test.each([
    ['GET', 'HTTP/1.1 200 \r\nContent-Length: 1\r\n\r\na', { start: '200 ', body: 'a' }],
    ['GET', 'HTTP/1.1 200\r\nContent-Length: 1\r\n\r\na', { start: '200 ', body: 'a' }],
    [
      'GET',
      'HTTP/1.0 404 Non trouv\xe9\r\n\r\nto the\r\n\r\nend',
      { start: '404 Non trouv\xe9', body: 'to the\r\n\r\nend' },
    ],
    ['GET', 'HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n0\r\n', { body: '0\r\n' }],
    ['GET', 'HTTP/1.1 200 OK\r\nA: b\r\n c\r\n\t d: e\r\nF:\r\n g\r\n\r\n', { headers: ['A', 'b c d: e', 'F', 'g'] }],
    ['GET', '\r\n\n\nHTTP/1.1 204 OK\r\n\r\n', { start: '204 OK' }],
    ['HEAD', 'HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n', { body: '' }],
    ['GET', 'HTTP/1.1 204 No Content\r\nContent-Length: 5\r\n\r\n', { body: '' }],
    ['GET', 'HTTP/1.1 304 Not Modified\r\nTransfer-Encoding: chunked\r\n\r\n', { body: '' }],
    ['CONNECT', 'HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n', { body: '' }],
  ])('after %s, the response %j', (method, text, expected) => {
    expect(outcomeOf(text, method)).toEqual({ messages: [expect.objectContaining(expected)] });
  });
});
