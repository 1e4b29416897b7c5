// What docs/closing.md says of each way to end a connection, read from strace and from a node:net peer.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';

import { afterTest } from '../support/cleanup';
import { drain, ROOT, scratchDirectory } from '../support/peers';

const TRACED = 'connect,sendto,sendmsg,shutdown,setsockopt,close';

/** The socket's system calls after `connect`, in short. Of the options, only the one that makes a reset matters. */
function callsIn(trace) {
  const lines = trace.slice(trace.indexOf('connect(')).split('\n');
  const [, fd] = /^connect\((\d+)/.exec(lines[0]);
  const calls = lines.flatMap((line) => {
    const [, name, rest] = new RegExp(`^(\\w+)\\(${fd}\\b(.*)`).exec(line) ?? [];
    if (name === 'sendto' || name === 'sendmsg') return 'send';
    if (name === 'close') return 'close';
    if (name === 'shutdown') return /SHUT_\w+/.exec(rest)[0];
    return rest?.includes('SO_LINGER, {l_onoff=1, l_linger=0}') ? 'linger 0' : [];
  });
  return calls.slice(0, calls.indexOf('close') + 1);
}

/** Runs `code` on a connection `conn` under strace. The peer stays open and silent unless `onPeer` acts. */
async function observe(code, { onPeer = undefined, unix = false, options = {} } = {}) {
  const directory = scratchDirectory();
  const server = net.createServer({ allowHalfOpen: true });
  server.listen(unix ? { path: join(directory, 'peer') } : { host: '127.0.0.1', port: 0 });
  afterTest(() => server.close());
  await once(server, 'listening');
  const address = unix ? { path: server.address() } : { port: server.address().port };
  const program = `require('bufduplex').connect(${JSON.stringify({ ...address, ...options })}).then(async (conn) => { ${code} })`;
  const traceFile = join(directory, 'trace');
  const strace = ['-o', traceFile, '-e', `trace=${TRACED}`, process.execPath, '-e', program];
  const child = spawn('strace', strace, { cwd: ROOT, stdio: ['ignore', 'pipe', 'inherit'] });
  const [printed, exited] = [drain(child.stdout), once(child, 'close')];

  const [peer] = await once(server, 'connection');
  afterTest(() => peer.destroy());
  const received = drain(peer);
  onPeer?.(peer);
  expect(await exited).toEqual([0, null]);
  const { bytes, error } = await received;
  return {
    calls: callsIn(readFileSync(traceFile, 'utf8')),
    peerSaw: [String(bytes), error?.code ?? 'end'],
    printed: String((await printed).bytes).trim(),
  };
}

test('end() sends FIN, reads on, and the descriptor goes when the peer ends', async () => {
  const code = `conn.write('last'); await conn.end(); console.log(await conn.readLine()); await conn.closed;`;
  expect(await observe(code, { onPeer: (peer) => peer.on('end', () => peer.end('reply')) })).toEqual({
    calls: ['send', 'SHUT_WR', 'SHUT_RDWR', 'close'],
    peerSaw: ['last', 'end'],
    printed: 'reply',
  });
});

test.each([
  ['TCP', false, []],
  ['a Unix socket', true, ['SHUT_RD']],
])("shutdown('read') on %s ends reads and leaves writes alone", async (_kind, unix, first) => {
  const code = `await conn.shutdown('read'); console.log(await conn.read()); conn.write('last'); await conn.shutdown();`;
  expect(await observe(code, { unix })).toEqual({
    calls: [...first, 'send', 'SHUT_RDWR', 'close'],
    peerSaw: ['last', 'end'],
    printed: 'null',
  });
});

test.each([
  ['shutdown()', ['send', 'SHUT_RDWR', 'close']],
  ['close()', ['send', 'SHUT_WR', 'SHUT_RDWR', 'close']],
])('%s delivers, and releases the descriptor though the peer stays open', async (call, calls) => {
  const code = `conn.write('last'); await conn.${call}; console.log(conn.inner.fd);`;
  expect(await observe(code)).toEqual({ calls, peerSaw: ['last', 'end'], printed: '-1' });
});

test('close() has nothing to wait for if no byte has moved', async () => {
  const { calls, peerSaw } = await observe('await conn.close();');
  expect({ calls, peerSaw }).toEqual({ calls: ['SHUT_RDWR', 'close'], peerSaw: ['', 'end'] });
});

test('abort() drops what is buffered, and resets', async () => {
  const code = `await conn.readLine(); conn.write('last'); conn.abort(); console.log(conn.inner.fd);`;
  expect(await observe(code, { onPeer: (peer) => peer.write('go\n') })).toEqual({
    calls: ['linger 0', 'close'],
    peerSaw: ['', 'ECONNRESET'],
    printed: '-1',
  });
});

test('abort() on a Unix socket, which has no reset, reads as an end', async () => {
  const { peerSaw } = await observe(`conn.write('last'); conn.abort();`, { unix: true });
  expect(peerSaw).toEqual(['', 'end']);
});

test("shutdown('read') and end() together release the descriptor", async () => {
  const code = `await conn.shutdown('read'); await conn.end(); await conn.closed; console.log(conn.inner.fd);`;
  expect(await observe(code)).toMatchObject({ peerSaw: ['', 'end'], printed: '-1' });
});

test.each([
  ['idleTimeout', 'resets', '', ['linger 0', 'close']],
  [
    'halfOpenTimeout',
    'does not reset once the output has ended',
    'await conn.end();',
    ['SHUT_WR', 'SHUT_RDWR', 'close'],
  ],
])('%s %s', async (option, _outcome, first, calls) => {
  const code = `${first} console.log((await conn.closed).code);`;
  expect(await observe(code, { options: { [option]: 50 } })).toMatchObject({ calls, printed: 'ETIMEDOUT' });
});
