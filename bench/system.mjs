// What the benchmark asks of Linux: cores, ports and child processes.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { createServer } from 'node:net';
import { basename } from 'node:path';
import { text } from 'node:stream/consumers';

const TICKS_PER_SECOND = 100;
const LISTEN = '0A';

/** The first and last of the cores that this process may use. */
export function chooseCores() {
  if (process.platform !== 'linux') throw new Error('the benchmark runs only on Linux');
  const allowed = /Cpus_allowed_list:(.*)/.exec(readFileSync('/proc/self/status', 'latin1'))[1].match(/\d+/g);
  if (allowed.length < 2) throw new Error('the benchmark needs two cores');
  return { server: allowed[0], load: allowed.at(-1) };
}

export async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

function holdsSocket(pid, inode) {
  try {
    return readdirSync(`/proc/${pid}/fd`).some((fd) => readlinkSync(`/proc/${pid}/fd/${fd}`) === `socket:[${inode}]`);
  } catch (error) {
    if (error.code === 'ENOENT') return false;
    throw error;
  }
}

/** Whether this very process listens on the port: another may have taken it since it was found free. */
export async function isListening(pid, port) {
  const table = await open('/proc/net/tcp');
  try {
    for await (const line of table.readLines()) {
      const [slot, local, , state, , , , , , inode] = line.trim().split(/\s+/);
      if (slot === 'sl') continue;
      // Listeners come first, and after churn the rest is very long.
      if (state !== LISTEN) break;
      if (parseInt(local.split(':')[1], 16) === port && holdsSocket(pid, inode)) return true;
    }
    return false;
  } finally {
    await table.close();
  }
}

/** User and system time, of all threads. */
export function cpuSeconds(pid) {
  const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
  const fieldsAfterName = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return (Number(fieldsAfterName[11]) + Number(fieldsAfterName[12])) / TICKS_PER_SECOND;
}

const children = new Set();
process.on('exit', () => children.forEach((child) => child.kill('SIGKILL')));

/** Starts a command on one core. It does not outlive this process. `output` rejects if the command fails. */
export function start(core, command) {
  const child = spawn('taskset', ['-c', core, ...command], { stdio: ['ignore', 'pipe', 'inherit'] });
  children.add(child);
  const exited = once(child, 'exit').finally(() => children.delete(child));
  const output = Promise.all([exited, text(child.stdout)]).then(([[status, signal], printed]) => {
    if (status === 0) return printed;
    const fate = signal === 'SIGALRM' ? 'timed out' : `ended with ${signal ?? `status ${status}`}`;
    throw new Error(`${basename(command[0])} ${fate}`);
  });
  const settled = output.catch(() => {});

  async function stop() {
    child.kill('SIGTERM');
    const timer = setTimeout(() => child.kill('SIGKILL'), 10_000);
    await settled;
    clearTimeout(timer);
  }
  return { pid: child.pid, output, stop, isRunning: () => children.has(child) };
}
