import { fstatSync, readdirSync } from 'node:fs';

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

/** The size of another process's descriptor table. Linux only. */
export function countDescriptorsOf(pid) {
  return readdirSync(`/proc/${pid}/fd`).length;
}

/** Returns a function that says whether this process still holds the socket, under any number. */
export function trackSocket(conn) {
  const { ino } = fstatSync(conn.inner.fd);
  return () => statsOfOpenDescriptors().some((stats) => stats.isSocket() && stats.ino === ino);
}
