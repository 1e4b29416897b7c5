import { programsOf } from '../process/child';
import { makeCertificate } from '../support/certificate';

const run = programsOf('node/programs/parity.js');
const OPENING = [true, true, 'opening'];

test.each([
  ['an echo to a client that has gone is no error', ['echoToDepartedClient'], false],
  ['listeners that throw stop nothing', ['throwingListeners'], ['listening', 'connection', 'one', 'two']],
  ['ticks and promises run between events', ['ticksBetweenSockets'], Array(8).fill('event tick promise').join(' ')],
  ['a write calls back in a tick', ['writeCallbackOrder'], ['data', 'written', 'tick', 'promise', 'immediate']],
  ['a write calls back in its own async context', ['contextOfWriteCallbacks'], Array(6).fill(true)],
  ['a pooled socket takes the async context of its request', ['contextOfReusedSocket'], ['bob', 'carol']],
  ["the kernel has a write's bytes at its callback", ['kernelHasBytesAtCallback'], [0, 0, 0, 0]],
  ['a write before destroy() arrives under node:tls', ['refusalsOverTls', makeCertificate()], 20],
  ['node:http2 knows its peer, and its last frames arrive', ['lastFramesOfHttp2', 'destroy'], ['127.0.0.1', 11]],
  ['a session of node:http2 that closes says so', ['lastFramesOfHttp2', 'close'], ['127.0.0.1', 0]],
  ['destroy() delivers, and then stops a peer that sends', ['destroyStopsInput'], 'bye'],
  ['a socket that is destroyed or not reading does not hold the process', ['idleSocketsHoldNothing'], false],
  [
    'a chunk is whole, and has memory of its own',
    ['chunksOwnTheirMemory'],
    [20_000, 20, 900].map((size) => [size, size]),
  ],
  ['sockets are published', ['diagnosticsChannels'], [0, 1]],
  ['a maxConnections of 0', ['noConnectionsAllowed'], expect.stringMatching(/^(drop|connection)$/)],
  ['a destroyed socket no longer counts', ['countsConnections'], [1, 0, 1]],
  ['a closed server gets no more connections', ['noConnectionAfterClose'], 1],
  [
    'the events of connecting to a name',
    ['connecting', 'name.test', true],
    [
      OPENING,
      5,
      'lookup null 127.0.0.1 4 name.test',
      'connectionAttempt 127.0.0.1 port 4',
      'connect',
      'ready',
      'data early',
      false,
    ],
  ],
  [
    'the events of a refused connection',
    ['connecting', '127.0.0.1', false],
    expect.arrayContaining(['error ECONNREFUSED']),
  ],
  [
    'a socket destroyed at its lookup never connects',
    ['destroyedAtLookup'],
    ['ERR_SOCKET_CLOSED_BEFORE_CONNECTION', 1],
  ],
  [
    'the options of connecting',
    ['connectOptions'],
    expect.arrayContaining([true, 'AbortError', 'RangeError ERR_SOCKET_BAD_PORT']),
  ],
])('as in Node: %s', async (_title, [name, ...args], expected) => {
  const { node, ours } = await run(name, ...args);
  expect(ours).toEqual(expected);
  expect(ours).toEqual(node);
});
