import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { scratchDirectory } from '../support/peers';
import { startDaemon } from './daemons';

/** nginx with one HTTP server on the Unix socket at `path`, whose root holds `files`. It runs as a single process. */
export async function startNginx(directives, { files = {}, listen = '' } = {}) {
  const root = scratchDirectory();
  const path = join(root, 'socket');
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path tmp;`);
  const configuration = `
    daemon off; master_process off; pid pid; events {}
    http {
      access_log off; ${temporary.join(' ')}
      server { listen unix:${path} ${listen}; root .; ${directives} }
    }`;
  for (const [name, content] of Object.entries({ ...files, configuration })) writeFileSync(join(root, name), content);
  const { child } = await startDaemon('nginx', ['-p', root, '-c', 'configuration', '-e', 'stderr'], root, 'pid');
  return { root, path, child };
}

/** The arguments and options for `run` or `spawn`, with which no configuration file or proxy setting reaches curl. */
export function curlCommand(args, cwd) {
  return ['curl', ['-q', '-sS', '--max-time', '50', ...args], { cwd, env: { PATH: process.env.PATH } }] as const;
}
