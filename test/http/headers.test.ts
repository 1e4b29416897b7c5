import { inspect } from 'node:util';

import { HttpHeaders } from 'bufduplex/http';

test('fields keep their order, spelling and repeats, and match in any case', () => {
  const headers = new HttpHeaders([
    ['Set-Cookie', 'a=1'],
    ['x', 2],
    ['set-cookie', ['b=2', 'c=3']],
    ['Absent', undefined],
  ]);
  expect([...headers].flat()).toEqual(['Set-Cookie', 'a=1', 'x', '2', 'set-cookie', 'b=2', 'set-cookie', 'c=3']);
  expect(headers.getAll('SET-COOKIE')).toEqual(['a=1', 'b=2', 'c=3']);
  expect([headers.get('SET-COOKIE'), headers.get('absent'), headers.has('X'), headers.size]).toEqual([
    'a=1, b=2, c=3',
    undefined,
    true,
    4,
  ]);
  const copy = new HttpHeaders(headers).set('SET-cookie', 'x').append('y', 'x');
  expect(JSON.stringify(copy)).toBe('[["SET-cookie","x"],["x","2"],["y","x"]]');
  expect(inspect(copy.delete('X').delete('set-cookie'))).toBe("HttpHeaders [ [ 'y', 'x' ] ]");
  expect(headers.size).toBe(4);
});

test("a Map and fetch's Headers are taken too", () => {
  expect(new HttpHeaders(new Map([['A', 'b']])).get('a')).toBe('b');
  expect(new HttpHeaders(new Headers({ A: 'b' })).get('a')).toBe('b');
});

test('the helpers read length, codings, charset and boundary', () => {
  expect(
    new HttpHeaders({
      'content-length': '012',
      'content-encoding': ['GZIP,, deflate', 'br'],
      'transfer-encoding': 'gzip,Chunked',
      'content-type': 'Multipart/Mixed; note="; charset=no"; CHARSET="UTF-8";boundary="A b;c"',
    }),
  ).toMatchObject({
    contentLength: 12,
    contentCodings: ['gzip', 'deflate', 'br'],
    transferCodings: ['gzip', 'chunked'],
    mediaType: 'multipart/mixed',
    charset: 'utf-8',
    boundary: 'A b;c',
  });
  const { contentLength, contentCodings, mediaType, charset } = new HttpHeaders({ 'content-type': 'nonsense' });
  expect([contentLength, contentCodings, mediaType, charset]).toEqual([undefined, [], undefined, undefined]);
});

test('endToEnd drops what concerns one connection', () => {
  const headers = new HttpHeaders({ Connection: 'X-Hop', 'x-hop': '1', TE: 'x', Upgrade: 'y', Via: 'te' });
  expect([...headers.endToEnd()]).toEqual([['Via', 'te']]);
});

test.each(['\r', '\n', '\0', '\x7f', '\u010a'])('%j is refused in a name and in a value, changing nothing', (char) => {
  const headers = new HttpHeaders({ A: 'b' });
  expect(() => headers.append(`A${char}`, 'b')).toThrow(/header name must be a token/);
  expect(() => headers.append('A', ['fine', `b${char}`])).toThrow(/Header "A" must not hold/);
  expect(() => headers.set('A', char)).toThrow(/Header "A" must not hold/);
  expect([...headers]).toEqual([['A', 'b']]);
});

test.each([[null], ['A: b'], [['A', 'b']], [{ A: null }], [{ A: NaN }], [{ '': 'b' }], [{ 'A:': 'b' }]])(
  '%j is not headers',
  (init) => expect(() => new HttpHeaders(init)).toThrow(expect.objectContaining({ code: 'ERR_INVALID_ARG_TYPE' })),
);
