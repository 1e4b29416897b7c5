import { HttpConnection, HttpConnectionPool, httpHandler, HttpServerConnection } from 'bufduplex/http';
import { adopt, startTls, toNodeStream } from 'bufduplex/node';

import { connectedPair } from '../support/peers';
import { invoke, membersOf } from './declarations';
import { complaintsAbout, complaintsAboutJunk, sweep } from './sweep';

const ignore = () => {};
const stream = (conn) => toNodeStream(conn).on('error', ignore);
// setKeepAlive coerces its delay as a net.Socket's does, so that is not swept.
const streamArguments = { setTimeout: [1000, ignore] };

sweep(
  {
    SocketLike: ['duplexer', ({ conn }) => [stream(conn), streamArguments]],
    SocketStream: ['duplexer', ({ conn }) => [stream(conn), streamArguments]],
    HttpConnection: ['duplexer', ({ conn }) => [new HttpConnection(conn, { host: 'localhost' }), { request: [{}] }]],
    HttpServerConnection: ['duplexer', ({ conn }) => [new HttpServerConnection(conn)]],
    HttpConnectionPool: [
      'duplexer',
      ({ conn }) => [new HttpConnectionPool({ connect: async () => conn }), { request: ['http://localhost/', {}] }],
    ],
  },
  {
    startTls: ({ conn }) => startTls(conn),
    adopt: ({ conn }) => adopt(stream(conn)).then((adopted) => adopted.abort()),
    'stream read': ({ conn }) => stream(conn).toArray(),
    'stream write': ({ conn }) => new Promise((done) => stream(conn).end('x', done)),
    httpHandler: ({ conn }) => httpHandler(() => ({}))(conn),
  },
);

const HALF_A_BODY = 'Content-Type: multipart/mixed; boundary=b\r\nContent-Length: 4\r\n\r\nab';

async function receiveResponse() {
  const [conn, peer] = await connectedPair();
  peer.read().then(() => peer.write(`HTTP/1.1 200 OK\r\n${HALF_A_BODY}`));
  const response = await new HttpConnection(conn, { host: 'localhost' }).request();
  return { conn, peer, response, body: response.body };
}

async function receiveRequest() {
  const [conn, peer] = await connectedPair();
  peer.write(`POST / HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: other\r\n${HALF_A_BODY}`);
  const server = new HttpServerConnection(conn);
  return { conn, peer, server, body: (await server.readRequest()).body };
}

/** How to reach each state from a message of which half the body has come. */
const BODY_STATES = {
  unread: ignore,
  'being read': ({ body }) => void body.bytes().catch(ignore),
  read: ({ body, peer }) => Promise.all([body.bytes(), peer.write('cd')]),
  discarded: ({ body }) => body.discard(),
  'cut off': ({ body, peer }) => Promise.allSettled([body.bytes(), peer.end()]),
  closed: ({ conn, peer }) => Promise.all([conn.close(), peer.end()]),
  reset: ({ conn, peer }) => (peer.abort(), conn.closed),
};

describe.each([
  ['a response', 'HttpResponse', receiveResponse, 'response'],
  ['its body', 'HttpBody', receiveResponse, 'body'],
  ['a server that owes a response', 'HttpServerConnection', receiveRequest, 'server'],
  ["a request's body", 'HttpBody', receiveRequest, 'body'],
])('%s', (_title, className, receive, key) => {
  const args = { readInto: [Buffer.alloc(1)], respond: [{}], inform: [{}] };

  test.each(Object.entries(BODY_STATES))('settles every call clearly when the body is %s', async (_state, reach) => {
    const complaints = [];
    for (const name of membersOf(className)) {
      const handles = await receive();
      await reach(handles);
      complaints.push(...(await complaintsAbout(name, handles, () => invoke(handles[key], name, args[name] ?? []))));
    }
    expect(complaints).toEqual([]);
  });

  test('answers a bad argument with a result or a clear error', async () => {
    const open = () => receive().then((handles) => [handles, handles[key], args]);
    expect(await complaintsAboutJunk(className, open)).toEqual([]);
  });
});
