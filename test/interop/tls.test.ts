import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';

import { copy } from 'bufduplex';
import { httpHandler } from 'bufduplex/http';

import { digest, run } from '../node/support';
import { afterTest } from '../support/cleanup';
import { scratchDirectory, scratchFile } from '../support/peers';
import { until } from '../support/wait';
import { describeEngines, dial, identity, serveTls, trust } from '../tls/support';
import { freePorts, HOST, startHaproxy, startNginxStream } from './daemons';

const large = randomBytes(1_000_000);

/** `openssl`, with a wait for what it prints. */
function startOpenSsl(...args) {
  const child = spawn('openssl', args);
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
  const exited = once(child, 'close');
  afterTest(() => (child.kill('SIGKILL'), exited));
  return { type: (line) => child.stdin.write(`${line}\n`), prints: (text) => until(() => output.includes(text)) };
}

describeEngines(() => {
  describe.each(['1.2', '1.3'])('on TLS %s', (version) => {
    const protocol = `TLSv${version}`;
    const only = { minVersion: protocol, maxVersion: protocol };
    const mutual = { ...identity, ...trust, ...only, requestCert: true };

    test('curl uploads and downloads, with a certificate and ALPN', async () => {
      const seen = [];
      const echo = httpHandler(async ({ body }) => ({ status: 200, body: await body.bytes() }));
      const server = await serveTls({ ...mutual, ALPNProtocols: ['http/1.1'] }, (conn) => {
        seen.push(conn.inner.protocol, conn.inner.alpnProtocol, conn.inner.authorized);
        return echo(conn);
      });
      const pem = scratchFile(identity.key + identity.cert);
      const flags = ['-q', '-sS', '--cacert', pem, '--cert', pem, '--data-binary', `@${scratchFile(large)}`];
      const url = `https://127.0.0.1:${server.address.port}/`;
      const { code, stdout, stderr } = await run('curl', [...flags, url], { env: { PATH: process.env.PATH } });
      expect([code, stderr, digest(stdout), seen]).toEqual([0, '', digest(large), [protocol, 'http/1.1', true]]);
      await until(() => server.connections === 0);
      expect(server.errors).toEqual([]);
    });

    /** In TLS 1.3, the line K makes either tool update its keys and ask us to update ours. */
    async function converse(conn, tool) {
      for (const round of [1, 2, 3]) {
        tool.type(`from openssl ${round}`);
        expect(await conn.readLine()).toBe(`from openssl ${round}`);
        await conn.write(`from us ${round}\n`);
        await tool.prints(`from us ${round}`);
        if (version === '1.2' || round > 1) continue;
        tool.type('K');
        await tool.prints('>>> TLS 1.3, Handshake [length 0005], KeyUpdate');
      }
      if (version === '1.3') await tool.prints('<<< TLS 1.3, Handshake [length 0005], KeyUpdate');
      await conn.end();
      await tool.prints(`<<< TLS ${version}, Alert [length 0002], warning close_notify`);
    }

    test('openssl s_client talks to us', async () => {
      let conn;
      const { address } = await serveTls({ ...identity, ...only }, (accepted) => (conn = accepted).closed);
      const verified = ['-CAfile', scratchFile(identity.cert), '-verify_return_error'];
      const tool = startOpenSsl('s_client', '-msg', '-connect', `127.0.0.1:${address.port}`, ...verified);
      await until(() => conn !== undefined);
      await converse(conn, tool);
    });

    test('we talk to openssl s_server', async () => {
      const path = join(scratchDirectory(), 'socket');
      const tool = startOpenSsl('s_server', '-msg', '-unix', path, '-cert', scratchFile(identity.key + identity.cert));
      await until(() => existsSync(path));
      await tool.prints('ACCEPT');
      const conn = await dial({ path }, { ...trust, ...only });
      await tool.prints('CIPHER is');
      await converse(conn, tool);
    });

    test.each([
      [
        'HAProxy',
        (port, to, pem) =>
          startHaproxy(`listen both
            bind ${HOST}:${port} ssl crt ${pem} ca-file ${pem} verify required
            server ours 127.0.0.1:${to} ssl crt ${pem} ca-file ${pem} verify required`),
      ],
      [
        'nginx',
        (port, to, pem) =>
          startNginxStream(`server {
            listen ${HOST}:${port} ssl; ssl_protocols ${protocol};
            ssl_certificate ${pem}; ssl_certificate_key ${pem}; ssl_client_certificate ${pem}; ssl_verify_client on;
            proxy_pass 127.0.0.1:${to}; proxy_ssl on; proxy_ssl_protocols ${protocol}; proxy_ssl_name localhost;
            proxy_ssl_certificate ${pem}; proxy_ssl_certificate_key ${pem};
            proxy_ssl_trusted_certificate ${pem}; proxy_ssl_verify on;
          }`),
      ],
    ])('%s stands between our client and our server, and all verify each other', async (_, start) => {
      const server = await serveTls(mutual, (conn) => copy(conn, conn));
      const { port } = await freePorts(['port']);
      await start(port, server.address.port, scratchFile(identity.key + identity.cert));
      const conn = await dial({ host: HOST, port }, { ...mutual, servername: 'localhost' });
      const [echoed] = await Promise.all([conn.readExact(large.length), conn.write(large)]);
      expect([digest(echoed), conn.inner.protocol]).toEqual([digest(large), protocol]);
      await conn.close();
      await until(() => server.connections === 0);
    });
  });
});
