import { BufDuplexer } from 'bufduplex';

import { detach } from '../states/outcome';
import { connectedPair } from '../support/peers';

describe.each([
  ['still reserved', 0],
  ['committed', 5],
])('a write ring that is detached through a view that is %s', (_name, committed) => {
  test.each([
    ['a string', (conn) => conn.write('more')],
    ['bytes', (conn) => conn.write(Buffer.from('more'))],
    ['several parts', (conn) => conn.write(['one', 'two'])],
    ['a large write', (conn) => conn.write(Buffer.alloc(1 << 20))],
    ['tryWrite', (conn) => conn.tryWrite('more')],
    ['reserve', (conn) => conn.reserve(1)],
    ['writerBuffer', (conn) => conn.writerBuffer()],
    ['intoParts', (conn) => conn.intoParts()],
  ])('fails its own connection alone, after %s', async (_call, call) => {
    const [[conn, peer], [other, otherPeer]] = [await connectedPair(), await connectedPair()];
    conn.write('head');
    const view = await conn.reserve(5);
    if (committed > 0) conn.commit(committed);
    detach(view);
    other.write('unharmed');
    try {
      await call(conn);
    } catch (error) {
      expect(error).toMatchObject({ code: 'ERR_DETACHED' });
    }
    expect(await conn.closed).toMatchObject({ code: 'ERR_DETACHED' });
    await expect(peer.read()).rejects.toMatchObject({ code: 'ECONNRESET' });
    expect(String(await otherPeer.read())).toBe('unharmed');
  });
});

test.each(['intoInner', 'intoParts'])('a lent view stays intact after %s', async (method) => {
  const [conn, peer] = await connectedPair();
  await peer.write('mine');
  const view = await conn.fillBuf();
  const { inner, unread } = await conn[method]();
  await using heir = new BufDuplexer(inner);
  for (const [from, to] of [
    [heir, peer],
    [peer, heir],
  ]) {
    from.write('SECRET');
    await to.read();
  }
  peer.abort();
  expect([String(view), String(unread)]).toEqual(['mine', 'mine']);
});
