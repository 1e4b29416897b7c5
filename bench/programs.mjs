// Finds or builds the programs that a run needs, and gives the command line of each server.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

import { makeCertificate } from '../test/support/certificate.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

const bun = process.env.BUN ?? 'bun';

function libsslVersion() {
  const input = '#include <openssl/ssl.h>\nOPENSSL_VERSION_STR';
  return /"([\d.]+)"\s*$/.exec(spawnSync('cc', ['-E', '-P', '-'], { input, encoding: 'utf8' }).stdout)?.[1];
}

/** The version of a program, or undefined if it cannot be run. */
export function versionOf(program) {
  if (program === 'libssl') return libsslVersion();
  const { error, stdout, stderr } = spawnSync(program === 'bun' ? bun : program, ['-v'], { encoding: 'utf8' });
  return error ? undefined : (/\d+\.\d+(\.\d+)?/.exec(stdout + stderr)?.[0] ?? '(unknown version)');
}

function haproxyConfig({ kind, port, sinkPort, conns }) {
  return `global
  nbthread 1
  maxconn ${Math.max(2000, conns + 100)}
  tune.pipesize 1048576
listen relay
  mode ${kind === 'http-splice' ? 'http' : 'tcp'}
  timeout connect 5s
  timeout client 60s
  timeout server 60s
  ${kind.endsWith('splice') ? 'option splice-request\n  option splice-response' : ''}
  bind 127.0.0.1:${port} ${kind === 'tls-relay' ? `ssl crt ${process.env.BENCH_PEM}` : ''}
  server far 127.0.0.1:${sinkPort}
`;
}

function nginxConfig({ kind, port, sinkPort }) {
  const forwarding = `proxy_pass http://far; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_max_temp_file_size 0;`;
  const upstream = `upstream far { server 127.0.0.1:${sinkPort}; keepalive 128; keepalive_requests 1000000000; }`;
  const isProxy = kind === 'http-proxy';
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path tmp;`);
  return `daemon off; master_process off; pid ${kind}.pid; events { worker_connections 4096; }
http {
  access_log off; sendfile on; keepalive_requests 1000000000; ${temporary.join(' ')}
  ${isProxy ? upstream : ''}
  server {
    listen 127.0.0.1:${port}; root .;
    ${isProxy ? `location / { ${forwarding} }` : 'location = / { return 200 "Hello, world!"; }'}
  }
}
`;
}

/** Compiles the C programs into a folder that lasts as long as this process. */
export function buildPrograms(nodeArgs) {
  if (!versionOf('cc')) throw new Error('the benchmark needs a C compiler named cc');
  const scratch = mkdtempSync(join(tmpdir(), 'bufduplex-bench-'));
  process.on('exit', () => rmSync(scratch, { recursive: true }));

  function compile(name, sources, flags = []) {
    const program = join(scratch, name);
    execFileSync('cc', [
      '-std=gnu17',
      '-D_GNU_SOURCE',
      '-O2',
      '-Wall',
      '-Wextra',
      '-o',
      program,
      ...sources.map(here),
      ...flags,
    ]);
    return program;
  }
  const loadSources = readdirSync(here('load'))
    .filter((file) => file.endsWith('.c'))
    .map((file) => `load/${file}`);
  const load = compile('load', loadSources);
  const floor = compile('floor', ['servers/floor.c']);

  const node = [process.execPath, here('servers/node.cjs')];
  const commands = {
    bufduplex: [process.execPath, ...nodeArgs, here('servers/bufduplex.cjs')],
    net: node,
    corked: node,
    bun: [bun, here('servers/bun.cjs')],
    c: [floor],
  };

  function serverCommand(contender, server) {
    const { kind, port, sinkPort } = server;
    if (kind.startsWith('unchanged ')) {
      const register = ['-r', here('../dist/register/index.js')];
      return [process.execPath, ...nodeArgs, ...register, here('servers/node.cjs'), kind.split(' ')[1], port];
    }
    const file = join(scratch, 'file');
    if (kind === 'file') writeFileSync(file, Buffer.alloc(server.bytes, 'x'));
    if (contender === 'nginx') {
      writeFileSync(join(scratch, `${kind}.conf`), nginxConfig(server));
      return ['nginx', '-p', scratch, '-c', `${kind}.conf`, '-e', 'stderr'];
    }
    const target = kind === 'file' ? file : sinkPort;
    if (contender !== 'haproxy') return [...commands[contender], kind, port, ...(target ? [target] : [])];
    const config = join(scratch, 'haproxy.cfg');
    writeFileSync(config, haproxyConfig(server));
    return ['haproxy', '-db', '-f', config];
  }

  let tlsLoad;
  /** The load generator that speaks TLS. From then on, BENCH_PEM names the servers' key and certificate. */
  function prepareTls() {
    if (tlsLoad !== undefined) return tlsLoad;
    process.env.BENCH_PEM = join(scratch, 'identity.pem');
    writeFileSync(process.env.BENCH_PEM, Object.values(makeCertificate()).join(''));
    return (tlsLoad = compile('tls-load', loadSources, ['-DWITH_TLS', '-lssl', '-lcrypto']));
  }

  return { load, prepareTls, serverCommand };
}
