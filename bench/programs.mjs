// Finds or builds the programs that a run needs, and gives the command line of each server.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

const bun = process.env.BUN ?? 'bun';

/** The version of a program, or undefined if it cannot be run. */
export function versionOf(program) {
  const { error, stdout } = spawnSync(program === 'bun' ? bun : program, ['-v'], { encoding: 'utf8' });
  return error ? undefined : (/\d+\.\d+(\.\d+)?/.exec(stdout)?.[0] ?? '(unknown version)');
}

function haproxyConfig({ kind, port, sinkPort, conns }) {
  return `global
  nbthread 1
  maxconn ${Math.max(2000, conns + 100)}
  tune.pipesize 1048576
listen relay
  mode tcp
  timeout connect 5s
  timeout client 60s
  timeout server 60s
  ${kind === 'splice' ? 'option splice-request\n  option splice-response' : ''}
  bind 127.0.0.1:${port}
  server far 127.0.0.1:${sinkPort}
`;
}

/** Compiles the C programs into a folder that lasts as long as this process. */
export function buildPrograms(nodeArgs) {
  if (!versionOf('cc')) throw new Error('the benchmark needs a C compiler named cc');
  const scratch = mkdtempSync(join(tmpdir(), 'bufduplex-bench-'));
  process.on('exit', () => rmSync(scratch, { recursive: true }));

  function compile(name, sources) {
    const program = join(scratch, name);
    execFileSync('cc', ['-std=gnu17', '-D_GNU_SOURCE', '-O2', '-Wall', '-Wextra', '-o', program, ...sources.map(here)]);
    return program;
  }
  const loadSources = readdirSync(here('load')).filter((file) => file.endsWith('.c'));
  const load = compile(
    'load',
    loadSources.map((file) => `load/${file}`),
  );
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
    if (contender !== 'haproxy') return [...commands[contender], kind, port, ...(sinkPort ? [sinkPort] : [])];
    const config = join(scratch, 'haproxy.cfg');
    writeFileSync(config, haproxyConfig(server));
    return ['haproxy', '-db', '-f', config];
  }

  return { load, serverCommand };
}
