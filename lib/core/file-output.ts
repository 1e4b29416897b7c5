import { closeSync, constants, fstatSync, openSync, read } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { promisify } from 'node:util';

import { EMPTY } from '../bytes/ring';
import { closedError, codedError, typeError } from '../errors';
import { mustBe } from '../validate';

export interface FileRange {
  readonly file: string | URL | FileHandle;
  readonly offset: number;
  readonly length: number | undefined;
}

const readAt = promisify(read);

function isPath(file: unknown): file is string | URL {
  return typeof file === 'string' || file instanceof URL;
}

export function checkFile(file: unknown): void {
  const handle = file as Partial<FileHandle> | null | undefined;
  if (isPath(file) || (typeof handle?.fd === 'number' && typeof handle.read === 'function')) return;
  throw mustBe('The file', 'a path or a FileHandle from node:fs/promises', file);
}

function tooShort(size: number, end: number): Error {
  const message = `The file ends at byte ${size}, and was to be sent up to byte ${end}`;
  return Object.assign(codedError('ERR_UNEXPECTED_EOF', message), { syscall: 'sendfile' });
}

/**
 * The unsent part of one `sendFile`. A path is opened only in its turn, so calls that wait hold no descriptor. Opening
 * blocks as sendfile(2) does: three trips to the thread pool would cost more than sending most files.
 */
export class FileOutput {
  fd = -1;
  sent = 0;
  /** Known once the file is open. */
  private length = NaN;
  /** The descriptor's number must not pass to another file while the thread pool uses it. */
  private reading: Promise<unknown> | undefined;

  constructor(
    private readonly range: FileRange,
    private readonly onError: (error: unknown) => void,
  ) {}

  get position(): number {
    return this.range.offset + this.sent;
  }

  get remaining(): number {
    return this.length - this.sent;
  }

  get isSent(): boolean {
    return this.sent === this.length;
  }

  /** Makes `fd` valid for now. Returns false if there is nothing to send, or after `onError`. */
  prepare(): boolean {
    const { file } = this.range;
    try {
      // A handle is asked each time, since its owner may close it. Without O_NONBLOCK, a FIFO would wait for a writer.
      if (!isPath(file)) this.fd = file.fd;
      else if (this.fd < 0) this.fd = openSync(file, constants.O_RDONLY | constants.O_NONBLOCK);
      if (this.fd < 0) throw closedError('The file was closed before it was sent');
      if (Number.isNaN(this.length)) this.length = this.measure();
      return !this.isSent;
    } catch (error) {
      this.onError(error);
      return false;
    }
  }

  advance(count: number): void {
    this.sent += count;
  }

  /** Up to `size` of the next bytes; none after `onError`. */
  async read(size: number): Promise<Buffer> {
    const { range, fd, position, remaining } = this;
    const target = Buffer.allocUnsafeSlow(Math.min(size, remaining));
    const args = [target, 0, target.length, position] as const;
    try {
      const reading = isPath(range.file) ? readAt(fd, ...args) : range.file.read(...args);
      this.reading = reading;
      const { bytesRead } = await reading;
      if (bytesRead === 0) throw tooShort(position, position + remaining);
      return target.subarray(0, bytesRead);
    } catch (error) {
      this.onError(error);
      return EMPTY;
    }
  }

  /** Closes the file if it was opened here. */
  close(): void {
    const { range, fd, reading } = this;
    if (fd < 0 || !isPath(range.file)) return;
    const close = (): void => {
      try {
        closeSync(fd);
      } catch {
        // Nothing was written, and the descriptor is gone all the same.
      }
    };
    if (reading === undefined) close();
    else reading.then(close, close);
  }

  private measure(): number {
    const { offset, length } = this.range;
    const stats = fstatSync(this.fd);
    if (!stats.isFile()) throw typeError('sendFile() takes only a regular file; use copy() for any other source');
    const end = offset + (length ?? 0);
    if (stats.size < end) throw tooShort(stats.size, end);
    return length ?? stats.size - offset;
  }
}
