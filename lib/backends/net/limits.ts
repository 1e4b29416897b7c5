import { systemError, typeError, type Address, type CodedError } from '../../errors';

/** The size of `sun_path`. */
const MAX_PATH = process.platform === 'linux' ? 108 : 104;

export function unsupported(action: string, syscall: string): CodedError {
  const error = systemError('ENOTSUP', syscall);
  error.message += `: bufduplex runs over node:net here, which cannot ${action}`;
  return error;
}

/** Throws for a path that Node would cut short, and so reach another, or would refuse without saying why. */
export function checkPath(at: Address, syscall: string): void {
  const { path } = at;
  if (path === undefined) return;
  if (process.platform === 'win32') {
    if (/^[\\/]{2}[.?][\\/]pipe[\\/]/i.test(path)) return;
    throw typeError(`On Windows, option "path" must name a pipe, such as \\\\.\\pipe\\name, and not ${path}`);
  }
  const isAbstract = path.startsWith('\0');
  if (!isAbstract && path.includes('\0')) throw systemError('EINVAL', syscall, at);
  if (Buffer.byteLength(path) + Number(!isAbstract) > MAX_PATH) throw systemError('ENAMETOOLONG', syscall, at);
}

/** Before libuv 1.49 Node ignores the option. */
export function checkReusePort(): void {
  if (process.versions.bun === undefined && process.versions.uv.localeCompare('1.49', 'en', { numeric: true }) < 0) {
    throw unsupported('set reusePort before Node 22.12', 'listen');
  }
}
