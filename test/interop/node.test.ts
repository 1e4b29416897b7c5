import { spawn } from 'node:child_process';
import { createHash, randomBytes, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';

import express from 'express';

import { attached, digest, listenOnNode, run, startExample } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { countDescriptorsOf } from '../support/descriptors';
import { scratchDirectory, scratchFile } from '../support/peers';
import { until } from '../support/wait';
import { curlCommand } from './http-support';

const identity = makeCertificate();
const large = randomBytes(32 << 20);

function curl(...args) {
  return run(...curlCommand(['--cacert', scratchFile(identity.cert), ...args], undefined));
}

/** An example server, and a wait for its descriptors to be as they were at the start. */
async function startCounted(name, args) {
  const example = await startExample(name, args);
  const idle = countDescriptorsOf(example.child.pid);
  return { ...example, becomesIdle: () => until(() => countDescriptorsOf(example.child.pid) <= idle) };
}

describe('curl', () => {
  const echo = (request, response) => request.pipe(response);
  const expressEcho = () =>
    express().use(express.raw({ type: () => true, limit: '64mb' }), ({ body }, response) => response.send(body));

  test.each([
    ['node:http', 'http', () => http.createServer(echo)],
    ['Express', 'http', () => http.createServer(expressEcho())],
    ['HTTPS', 'https', () => https.createServer(identity, echo)],
    ['Express on HTTPS', 'https', () => https.createServer(identity, expressEcho())],
  ])('uploads and downloads twice on one connection to %s, through attach', async (_, scheme, createServer) => {
    const server = createServer();
    const connected = jest.fn();
    const ours = await attached(server.on('connection', connected));
    const url = `${scheme}://127.0.0.1:${ours.address.port}/`;
    const { code, stdout, stderr } = await curl('--fail', '--data-binary', `@${scratchFile(large)}`, url, url);
    expect([code, stderr, connected.mock.calls.length]).toEqual([0, '', 1]);
    expect(digest(stdout)).toBe(digest(Buffer.concat([large, large])));
    await until(() => ours.connections === 0);
  });

  test('fetches from an HTTPS server through the CONNECT proxy, and is refused another', async () => {
    const serveLarge = () => listenOnNode(https.createServer(identity, (_request, response) => response.end(large)));
    const [allowed, other] = [`localhost:${await serveLarge()}`, `localhost:${await serveLarge()}`];
    const { port, becomesIdle } = await startCounted('connect-proxy', ['--port', '0', '--allow', allowed]);
    const fetched = await curl('-x', `http://127.0.0.1:${port}`, `https://${allowed}/`);
    expect([fetched.code, digest(fetched.stdout)]).toEqual([0, digest(large)]);
    expect((await curl('-x', `http://127.0.0.1:${port}`, `https://${other}/`)).stderr).toContain('403');
    await becomesIdle();
  });

  test.each(['1', '2'])('fetches a large file through the proxy with %s workers, across a SIGTERM', async (workers) => {
    const origin = http.createServer();
    const to = `localhost:${await listenOnNode(origin)}`;
    const { port, child, line, exited } = await startExample('proxy', [
      '--listen',
      '0',
      '--to',
      to,
      '--workers',
      workers,
    ]);
    const fetching = curl(`http://127.0.0.1:${port}/`);
    const [, response] = await once(origin, 'request');
    response.write(large);
    child.kill('SIGTERM');
    await line();
    response.end(large);
    const { code, stdout } = await fetching;
    expect([code, digest(stdout), (await exited).code]).toEqual([0, digest(Buffer.concat([large, large])), 0]);
  });
});

describe('the WebSocket example', () => {
  const PASSED = { text: 'héllo ✓', binary: true, broadcast: ['to all', 'to all'], closeCode: 1000 };

  test("passes with Debian's python3-websockets", async () => {
    const { port, becomesIdle } = await startCounted('websocket', ['--listen', '0']);
    const client = join(__dirname, 'websocket-client.py');
    const { code, stdout, stderr } = await run('/usr/bin/python3', [client, `ws://127.0.0.1:${port}`], { env: {} });
    expect([code, stderr]).toEqual([0, '']);
    expect(JSON.parse(stdout)).toEqual({ ...PASSED, fragments: 'one two' });
    await becomesIdle();
  });

  test.each([
    ['ws', []],
    ['wss', []],
    ['wss', ['--ssl-version-max=tls1.2']],
  ])('passes with headless Chromium over %s %j', async (scheme, limits) => {
    const tls = scheme === 'wss' ? ['--key', scratchFile(identity.key), '--cert', scratchFile(identity.cert)] : [];
    const { port, becomesIdle } = await startCounted('websocket', ['--listen', '0', ...tls]);
    const publicKey = new X509Certificate(identity.cert).publicKey.export({ type: 'spki', format: 'der' });
    const app = express().get('/', (_request, response) =>
      response.sendFile('websocket-client.html', { root: __dirname }),
    );
    const report = new Promise((resolve) =>
      app.post('/report', (request, response) => resolve(json(request).finally(() => response.end()))),
    );
    const page = await attached(http.createServer(app));

    const flags = [
      ...['--headless', '--disable-gpu', '--disable-quic', '--no-first-run', '--disable-background-networking'],
      ...['--disable-component-update', '--disable-sync', `--user-data-dir=${scratchDirectory()}`],
      ...[
        `--ignore-certificate-errors-spki-list=${createHash('sha256').update(publicKey).digest('base64')}`,
        ...limits,
      ],
      ...(process.getuid() === 0 ? ['--no-sandbox'] : []),
    ];
    // A process group of its own, so that its children end with it.
    const browser = spawn(
      'chromium',
      [...flags, `http://127.0.0.1:${page.address.port}/#${scheme}://127.0.0.1:${port}`],
      {
        stdio: ['ignore', 'ignore', 'pipe'],
        detached: true,
      },
    );
    let log = '';
    browser.stderr.on('data', (chunk) => (log += chunk));
    const gone = once(browser, 'close');
    afterTest(async () => {
      if (browser.exitCode === null && browser.signalCode === null) process.kill(-browser.pid, 'SIGKILL');
      await gone;
    });

    expect(await Promise.race([report, gone.then(() => `Chromium ended early: ${log}`)])).toEqual({
      ...PASSED,
      clean: true,
    });
    await becomesIdle();
  });
});
