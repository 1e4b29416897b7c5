import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { connect } from 'bufduplex';
import { HttpConnectionPool } from 'bufduplex/http';
import { startTls } from 'bufduplex/node';

import { endless, startServer } from '../http/support';
import { digest, run, startExample } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { countDescriptorsOf } from '../support/descriptors';
import { scratchDirectory } from '../support/peers';
import { until } from '../support/wait';
import { curlCommand, startNginx } from './http-support';

const large = randomBytes(8 << 20);

describe.each(['http', 'https'])('our client against nginx over %s', (protocol) => {
  const { key, cert } = makeCertificate();
  const text = 'Some text. '.repeat(10_000);
  const url = `${protocol}://localhost`;

  /** nginx on a Unix socket, with a pool that counts its connections. */
  async function startWithPool() {
    const directives = `ssl_certificate cert; ssl_certificate_key key;
      keepalive_requests 20; client_max_body_size 10m; dav_methods PUT DELETE;
      gzip on; gzip_types text/plain; default_type text/plain;
      location /unframed { alias text; chunked_transfer_encoding off; }
      location /small { client_max_body_size 1k; }`;
    const listen = protocol === 'https' ? 'ssl' : '';
    const { root, path } = await startNginx(directives, { files: { key, cert, text, large }, listen });
    const conns = [];
    const pool = new HttpConnectionPool({
      maxPerOrigin: 2,
      async connect() {
        conns.push(await connect({ path }));
        return protocol === 'https' ? startTls(conns.at(-1), { ca: cert, servername: 'localhost' }) : conns.at(-1);
      },
    });
    afterTest(() => pool.close());
    return { pool, conns, root };
  }

  test('fixed, chunked and until-close bodies, HEAD, 304 and ranges', async () => {
    const { pool, conns } = await startWithPool();
    const fixed = await pool.request(`${url}/large`);
    expect(digest(await fixed.body.bytes())).toBe(digest(large));
    expect((await pool.request(`${url}/large`, { method: 'HEAD' })).headers.contentLength).toBe(large.length);
    const cached = await pool.request(`${url}/large`, { headers: { 'If-None-Match': fixed.headers.get('etag') } });
    expect(cached.status).toBe(304);
    const ranges = await pool.request(`${url}/text`, { headers: { Range: 'bytes=0-3,5-8' } });
    expect((await ranges.body.parts()).map((part) => part.text())).toEqual(['Some', 'text']);
    for (const [path, framing] of [
      ['text', ['chunked']],
      ['unframed', []],
    ]) {
      const { headers, body } = await pool.request(`${url}/${path}`, { headers: { 'Accept-Encoding': 'gzip' } });
      expect([headers.contentCodings, headers.transferCodings, headers.contentLength]).toEqual([
        ['gzip'],
        framing,
        undefined,
      ]);
      expect(await body.text()).toBe(text);
    }
    expect(conns).toHaveLength(1);
  });

  test('uploads, with and without a length, and their refusal', async () => {
    const { pool, root } = await startWithPool();
    const informed = [];
    const options = { onInformational: ({ status }) => informed.push(status) };
    for (const init of [{ body: large }, { body: [large], headers: { Expect: '100-continue' } }]) {
      expect((await pool.request(`${url}/upload`, { method: 'PUT', ...init }, options)).status).toBe(201);
      expect(digest(readFileSync(join(root, 'upload')))).toBe(digest(large));
      expect((await pool.request(`${url}/upload`, { method: 'DELETE' })).status).toBe(204);
    }
    expect(informed).toEqual([100]);
    for (const body of [large, endless()]) {
      const refusal = await pool.request(`${url}/small`, { method: 'PUT', body });
      expect([refusal.status, await refusal.body.text()]).toEqual([413, expect.stringContaining('Too Large')]);
    }
  });

  test('many requests, though nginx closes a connection after twenty', async () => {
    const { pool, conns } = await startWithPool();
    const read = async () => (await (await pool.request(`${url}/text`)).body.text()) === text;
    expect(await Promise.all(Array.from({ length: 200 }, read))).toEqual(Array(200).fill(true));
    expect([10, 11]).toContain(conns.length);
  });
});

describe('our server', () => {
  async function curl(...args) {
    const cwd = scratchDirectory();
    writeFileSync(join(cwd, 'large'), large);
    const result = await run(...curlCommand(args, cwd));
    expect(result).toMatchObject({ code: 0 });
    return result.stdout;
  }

  test.each([[[]], [['-H', 'Transfer-Encoding: chunked']], [['-H', 'Expect:']], [['--http1.0']], [['--http2']]])(
    'echoes an upload from curl %j',
    async (flags) => {
      const { url } = await startServer(({ body }) => ({ body }));
      expect(digest(await curl(...flags, '--data-binary', '@large', url))).toBe(digest(large));
    },
  );

  test('keeps a connection for curl, compresses for it, and parses its form', async () => {
    const { url } = await startServer(async ({ method, target, body }) => {
      if (method === 'GET') return { body: target, compress: target.slice(1) };
      return { body: (await body.parts()).map((part) => `${part.name} ${part.filename} ${digest(part.bytes)};`) };
    });
    const urls = ['gzip', 'deflate', 'br'].map((coding) => `${url}/${coding}`);
    expect(String(await curl('--compressed', '-w', ' %{num_connects} ', ...urls))).toBe('/gzip 1 /deflate 0 /br 0 ');
    expect(String(await curl('-F', 'a=é', '-F', 'b=@large', url))).toBe(
      `a undefined ${digest(Buffer.from('é'))};b large ${digest(large)};`,
    );
  });

  test.each([[[]], [['-H', 'Expect:']]])('gets a refusal to curl %j during its upload', async (flags) => {
    const { url } = await startServer(() => ({ status: 413, body: 'no' }));
    expect(String(await curl(...flags, '-w', ' %{http_code}', '--data-binary', '@large', url))).toBe('no 413');
  });

  test.each([[[]], [['-H', 'Connection: close']]])('serves wrk %j with no error and no leak', async (flags) => {
    const { port, child, exited } = await startExample('http', ['--port', '0']);
    const idle = countDescriptorsOf(child.pid);
    const { stdout } = await run('wrk', [
      '-t1',
      '-c32',
      '-d2s',
      '--timeout',
      '30s',
      ...flags,
      `http://127.0.0.1:${port}/`,
    ]);
    expect(String(stdout)).toMatch(/ [1-9]\d* requests in /);
    expect(String(stdout)).not.toMatch(/Socket errors|Non-2xx/);
    await until(() => countDescriptorsOf(child.pid) <= idle);
    child.kill('SIGTERM');
    expect(await exited).toEqual({ code: 0, signal: null, stderr: '' });
  });
});
