import { spawnSync } from 'node:child_process';
import { fstatSync, readdirSync, readFileSync } from 'node:fs';

function statsOfOpenDescriptors() {
  return readdirSync('/dev/fd').flatMap((fd) => {
    try {
      return [fstatSync(Number(fd))];
    } catch {
      // The descriptor that listed the directory.
      return [];
    }
  });
}

/** The sockets and pipes in this process's descriptor table. */
export function countDescriptors() {
  return statsOfOpenDescriptors().filter((stats) => stats.isSocket() || stats.isFIFO()).length;
}

/** The descriptors that lsof selects with these arguments. It stands in for /proc, which macOS lacks. */
function countWithLsof(...selection) {
  const { stdout, error } = spawnSync('lsof', ['-nP', '-Ff', ...selection], { encoding: 'utf8' });
  if (error) throw error;
  return stdout.match(/^f\d+$/gm)?.length ?? 0;
}

/** The size of another process's descriptor table. */
export function countDescriptorsOf(pid) {
  return process.platform === 'linux' ? readdirSync(`/proc/${pid}/fd`).length : countWithLsof('-p', `${pid}`);
}

/** The IPv4 sockets, of any process, that listen on this port. */
export function countListeners(port) {
  if (process.platform !== 'linux') return countWithLsof(`-i4TCP:${port}`, '-sTCP:LISTEN');
  const listening = new RegExp(`:${port.toString(16).padStart(4, '0')} 0+:0000 0A `, 'gi');
  return readFileSync('/proc/net/tcp', 'utf8').match(listening)?.length ?? 0;
}

/** Returns a function that says whether this process still holds the socket, under any number. */
export function trackSocket(conn) {
  const { ino } = fstatSync(conn.inner.fd);
  return () => statsOfOpenDescriptors().some((stats) => stats.isSocket() && stats.ino === ino);
}
