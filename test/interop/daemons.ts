import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';

import { afterTest } from '../support/cleanup';
import { scratchDirectory } from '../support/peers';
import { until } from '../support/wait';

/** No outgoing connection takes a port at this loopback address, so one that was found free stays free. */
export const HOST = '127.0.15.1';

/** A free port at `HOST` for each name. */
export async function freePorts(names) {
  const servers = names.map(() => net.createServer().listen(0, HOST));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = Object.fromEntries(names.map((name, index) => [name, servers[index].address().port]));
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

/** Runs a program in `root` until the test ends. It is ready once it has made the file `sign`. */
export async function startDaemon(program, args, root, sign) {
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn(program, args, { cwd: root, env, stdio: ['ignore', 'ignore', 'pipe'] });
  const daemon = { child, log: '' };
  child.stderr.on('data', (chunk) => (daemon.log += chunk));
  const exited = once(child, 'close');
  afterTest(() => (child.kill('SIGTERM'), exited));
  await until(() => child.exitCode !== null || existsSync(join(root, sign)));
  if (child.exitCode !== null) throw new Error(daemon.log);
  return daemon;
}

/** HAProxy in TCP mode. `states(backend)` gives what its health checks make of each server. */
export async function startHaproxy(sections) {
  const root = scratchDirectory();
  const start = `global
    maxconn 500
    stats socket ${root}/stats
  defaults
    mode tcp
    timeout connect 50s
    timeout client 50s
    timeout server 50s`;
  writeFileSync(join(root, 'configuration'), `${start}\n${sections}\n`);
  await startDaemon('haproxy', ['-db', '-f', 'configuration'], root, 'stats');
  async function states(backend) {
    const socket = net.connect(join(root, 'stats'));
    socket.write('show stat\n');
    const [names, ...rows] = (await text(socket)).split('\n').map((line) => line.split(','));
    const servers = rows.filter(([owner, name]) => owner === backend && !name.endsWith('END'));
    return servers.map((row) => `${row[names.indexOf('status')]} ${row[names.indexOf('check_status')]}`);
  }
  // It answers only once every port is bound.
  await until(() => states().catch(() => false));
  return { states };
}

/** nginx with the stream module. `reload` resolves once the earlier configuration takes no more clients. */
export async function startNginxStream(servers) {
  const root = scratchDirectory();
  const configure = (body) => {
    const start = 'load_module /usr/lib/nginx/modules/ngx_stream_module.so; daemon off; pid pid; events {}';
    writeFileSync(join(root, 'configuration'), `${start} error_log stderr notice; stream { ${body} }`);
  };
  configure(servers);
  const nginx = await startDaemon('nginx', ['-p', root, '-c', 'configuration', '-e', 'stderr'], root, 'pid');
  async function reload(body) {
    configure(body);
    nginx.log = '';
    nginx.child.kill('SIGHUP');
    await until(() => nginx.log.includes('gracefully shutting down'));
  }
  return { reload };
}
