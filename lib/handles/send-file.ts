import { closeSync, constants, fstatSync, openSync, read } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { promisify } from 'node:util';

import type { Channel } from '../core/channel';
import { Operation, type Source } from '../core/write-queue';
import { closedError, codedError, typeError } from '../errors';
import type { FifoLock } from '../locks/fifo-lock';
import { mustBe } from '../validate';

export interface FileRange {
  readonly file: string | URL | FileHandle;
  readonly offset: number;
  readonly length: number | undefined;
}

/** How much of a file is read at a time, where the kernel cannot send it. */
const CHUNK = 128 << 10;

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
class FileSource implements Source {
  readonly operation: Operation<number> = new Operation<number>(undefined, Infinity, () => this.sent, this);
  private fd = -1;
  private sent = 0;
  /** Known once the file is open. */
  private length = NaN;
  /** The descriptor's number must not pass to another file while the thread pool uses it. */
  private reading: Promise<unknown> | undefined = undefined;

  constructor(
    private readonly channel: Channel,
    private readonly range: FileRange,
  ) {}

  get isSent(): boolean {
    return this.sent === this.length;
  }

  send(limit: number): number | Promise<number> {
    if (!this.prepare()) return 0;
    const count = this.channel.driver.sendFile?.(this.fd, this.position, Math.min(this.remaining, limit)) ?? 0;
    if (count > 0) this.sent += count;
    return count === 0 ? this.readIntoRing() : count;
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

  private get position(): number {
    return this.range.offset + this.sent;
  }

  private get remaining(): number {
    return this.length - this.sent;
  }

  /** Makes `fd` valid for now. Returns false if there is nothing to send, or it has failed. */
  private prepare(): boolean {
    const { file } = this.range;
    try {
      // A handle is asked each time, since its owner may close it. Without O_NONBLOCK, a FIFO would wait for a writer.
      if (!isPath(file)) this.fd = file.fd;
      else if (this.fd < 0) this.fd = openSync(file, constants.O_RDONLY | constants.O_NONBLOCK);
      if (this.fd < 0) throw closedError('The file was closed before it was sent');
      if (Number.isNaN(this.length)) this.length = this.measure();
      return !this.isSent;
    } catch (error) {
      this.fail(error);
      return false;
    }
  }

  private async readIntoRing(): Promise<0> {
    const { range, fd, position, remaining } = this;
    const { sender, settings } = this.channel;
    const target = Buffer.allocUnsafeSlow(Math.min(settings.aligned ? sender.limit : CHUNK, remaining));
    const args = [target, 0, target.length, position] as const;
    try {
      const reading = isPath(range.file) ? readAt(fd, ...args) : range.file.read(...args);
      this.reading = reading;
      const { bytesRead } = await reading;
      if (bytesRead === 0) throw tooShort(position, position + remaining);
      if (sender.queue?.head !== this.operation) return 0;
      this.sent += bytesRead;
      sender.queue.advance(0);
      sender.buffer.append([target.subarray(0, bytesRead)]);
    } catch (error) {
      this.fail(error);
    }
    return 0;
  }

  private fail(error: unknown): void {
    const { channel, operation } = this;
    const { queue } = channel.sender;
    if (queue?.head !== operation) return;
    // What follows must not pass for the rest of the file, nor take its place unless someone hears of that.
    if (queue.headStarted || (operation.next !== undefined && !operation.promise.observed)) {
      channel.apply('broken', error);
      return;
    }
    queue.remove(operation);
    operation.reject(error);
    channel.writer.noteRefusal(operation.promise, error);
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

/** Writes a part of a file, once `lock` lets it if there is one. Resolves with the count. */
export function sendFile(channel: Channel, range: FileRange, lock?: FifoLock, signal?: AbortSignal): Promise<number> {
  const { writer } = channel;
  const send = (): Promise<number> => writer.submit(new FileSource(channel, range).operation, signal);
  writer.checkOpen();
  return lock === undefined ? send() : writer.afterLoan(lock, 0, send, signal);
}
