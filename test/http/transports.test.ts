import { randomBytes } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';

import { relay } from 'bufduplex';
import { HttpConnection, httpHandler } from 'bufduplex/http';
import { startTls } from 'bufduplex/node';

import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { connectedPair } from '../support/peers';
import { failureOf } from '../support/wait';
import { endless, inMemory } from './support';

async function secured([near, far]) {
  const { key, cert } = await makeCertificate();
  const pair = await Promise.all([
    startTls(near, { ca: cert, servername: 'localhost' }),
    startTls(far, { isServer: true, key, cert }),
  ]);
  afterTest(() => pair.forEach((conn) => conn.abort()));
  return pair;
}

async function tunnelled() {
  const [[client, proxy], [upstream, far]] = [await connectedPair(), await connectedPair()];
  httpHandler(async (_request, http) => void (await relay(await http.upgrade(), upstream)))(proxy).catch(() => {});
  const response = await new HttpConnection(client).request({ method: 'CONNECT', target: 'localhost:443' });
  return [response.upgrade(), far];
}

async function handler({ target, body }, http) {
  if (target === '/echo') return { body };
  if (target === '/refuse') return { status: 413, body: 'too much' };
  if (target === '/coded') return { body: await body.text(), compress: 'br', headers: { 'Transfer-Encoding': 'gzip' } };
  const tunnel = await http.upgrade();
  await tunnel.write((await tunnel.readExact(4)).reverse());
}

function join([near, far]) {
  const serving = httpHandler(handler)(far);
  serving.catch(() => {});
  return { client: new HttpConnection(near, { host: 'a' }), serving, near, far };
}

describe.each([
  ['TCP', () => connectedPair(), 1 << 20],
  ['a memory pair', () => inMemory(), 1 << 20],
  ['TLS', async () => secured(await connectedPair()), 1 << 20],
  ['TLS in a CONNECT tunnel', async () => secured(await tunnelled()), 1 << 20],
  ['one-byte buffers', () => connectedPair({ readerCapacity: 1, writerCapacity: 1 }), 500],
  ['duplexers that do not flush by themselves', () => inMemory({ autoFlush: false }), 1 << 20],
])('our client and server over %s', (_name, pair, size) => {
  test('exchange fixed, chunked and coded bodies, and close cleanly', async () => {
    const { client, serving, near } = join(await pair());
    const data = randomBytes(size);
    for (const init of [
      { body: data },
      { body: [data], trailers: { Sum: '1' }, headers: { Expect: '100-continue' } },
    ]) {
      const { body } = await client.request({ method: 'POST', target: '/echo', ...init });
      expect((await body.bytes()).equals(data)).toBe(true);
      expect(body.trailers.get('sum')).toBe(init.trailers?.Sum);
    }
    const headers = { 'Transfer-Encoding': 'deflate, chunked' };
    const coded = await client.request({
      method: 'PUT',
      target: '/coded',
      headers,
      body: '€',
      compress: ['br', 'gzip'],
    });
    expect([coded.headers.transferCodings, await coded.body.text()]).toEqual([['gzip', 'chunked'], '€']);
    await client.close();
    await serving;
    expect(await near.closed).toBeUndefined();
  });

  test('stream both ways in lockstep', async () => {
    const { client } = join(await pair());
    const { readable, writable } = new TransformStream();
    const writer = writable.getWriter();
    const { body } = await client.request({ method: 'POST', target: '/echo', body: readable });
    for (const piece of 'abc') {
      await writer.write(piece);
      expect(String(await body.read())).toBe(piece);
    }
    await writer.close();
    expect(await body.read()).toBeNull();
  });

  test('get a refusal through during an endless upload', async () => {
    const { client, far } = join(await pair());
    const response = await client.request({ method: 'POST', target: '/refuse', body: endless() });
    expect([response.status, await response.body.text()]).toEqual([413, 'too much']);
    await far.closed;
  });

  test('upgrade', async () => {
    const { client } = join(await pair());
    const tunnel = (await client.request({ headers: { Upgrade: 'mirror' } })).upgrade();
    await tunnel.write('ping');
    await tunnel.flush();
    expect(String(await tunnel.readToEnd())).toBe('gnip');
  });
});

test('over TLS, an abort does not pass for the end of a body', async () => {
  const sockets = await connectedPair();
  const [near, far] = await secured(sockets);
  await far.write('HTTP/1.1 200 OK\r\n\r\npart');
  const { body } = await new HttpConnection(near, { host: 'a' }).request();
  far.abort();
  expect((await failureOf(body.text())).code).toMatch(/ERR_UNEXPECTED_EOF|ECONNRESET/);
});

test('requests and responses are published on diagnostics channels', async () => {
  const events = [];
  for (const name of ['client:request', 'server:request', 'server:response', 'client:response']) {
    const listener = (event) => events.push({ name, ...event });
    subscribe(`bufduplex:http:${name}`, listener);
    afterTest(() => unsubscribe(`bufduplex:http:${name}`, listener));
  }
  const { client, near, far } = join(inMemory());
  await client.request({ target: '/refuse' });
  expect(events.map(({ name, request, response }) => [name, request.target, response?.status])).toEqual([
    ['client:request', '/refuse', undefined],
    ['server:request', '/refuse', undefined],
    ['server:response', '/refuse', 413],
    ['client:response', '/refuse', 413],
  ]);
  expect(events.map(({ connection }) => [near, far].indexOf(connection))).toEqual([0, 1, 1, 0]);
  expect(events[0].request === events[3].request && events[1].request === events[2].request).toBe(true);
});
