import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { copy } from 'bufduplex';
import { WebSocket } from 'ws';

import { startExample } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { scratchDirectory, startNode } from '../support/peers';
import { failureOf } from '../support/wait';
import { dial, identity, serveTls, trust } from './support';

/** Writes the two files, and gives the flags that name them. */
function store(directory, { key, cert }) {
  return Object.entries({ key, cert }).flatMap(([name, pem]) => {
    writeFileSync(join(directory, name), pem);
    return [`--${name}`, join(directory, name)];
  });
}

test.each(['1', '2'])('the proxy, with %s workers, speaks TLS both ways and reloads on SIGHUP', async (workers) => {
  const directory = scratchDirectory();
  const origin = await serveTls(identity, (conn) => copy(conn, conn));
  writeFileSync(join(directory, 'ca'), identity.cert);
  const { port, child, line } = await startExample('proxy', [
    ...['--listen', '0', '--to', `${origin.address.port}`, '--workers', workers, ...store(directory, identity)],
    ...['--to-tls', 'localhost', '--to-ca', join(directory, 'ca')],
  ]);
  const expectEcho = async (conn) => {
    await conn.write('ping\n');
    expect(await conn.readLine()).toBe('ping');
  };
  const before = await dial({ port }, trust);
  const renewed = makeCertificate();

  store(directory, { ...renewed, key: identity.key });
  child.kill('SIGHUP');
  expect(String((await once(child.stderr, 'data'))[0])).toMatch(/^Keeping the old certificate.*does not match/);
  await expectEcho(await dial({ port }, trust));

  store(directory, renewed);
  child.kill('SIGHUP');
  expect(await line()).toBe('Reloaded the certificate');
  for (let tries = 0; tries < 6; tries++) await expectEcho(await dial({ port }, { ca: renewed.cert }));
  expect((await failureOf(dial({ port }, trust))).code).toBe('DEPTH_ZERO_SELF_SIGNED_CERT');
  await expectEcho(before);
});

test.each([
  [['--key', 'key.pem'], 2, '--key and --cert go together'],
  [['--to-ca', 'ca.pem'], 2, '--to-ca needs --to-tls'],
  [['--key', 'README.md', '--cert', 'README.md'], 1, 'is not PEM'],
])('the proxy refuses %j', async (flags, code, message) => {
  const { exited } = startNode(['out/proxy.js', '--listen', '0', '--to', '1', ...flags]);
  expect(await exited).toMatchObject({ code, stderr: expect.stringContaining(message) });
});

test('the WebSocket example serves wss', async () => {
  const { port, banner } = await startExample('websocket', ['--listen', '0', ...store(scratchDirectory(), identity)]);
  const client = new WebSocket(`wss://127.0.0.1:${port}`, trust);
  await once(client, 'open');
  client.send('secret');
  expect([String((await once(client, 'message'))[0]), banner]).toEqual(['secret', expect.stringContaining('wss://')]);
  client.close(1000);
  expect((await once(client, 'close'))[0]).toBe(1000);
});
