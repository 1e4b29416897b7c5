import type { FileHandle } from 'node:fs/promises';

import { signalOf, type WaitOptions } from '../cancel';
import { closedError, ignore } from '../errors';
import { withMethods } from '../validate';
import { checkTarget, sizeOf } from './arguments';
import { Inbox } from './inbox';
import type { Transport } from './transport';

const MAX_READ = 1 << 20;

class FileTransport implements Transport {
  private readonly inbox = new Inbox();
  private reading = false;
  /** Why writes fail. */
  private refusal: { error: unknown } | undefined = undefined;
  private closing: Promise<void> | undefined = undefined;

  constructor(private readonly file: FileHandle) {}

  async readInto(target: Uint8Array, options?: WaitOptions): Promise<number> {
    const signal = signalOf(options);
    this.inbox.changed.checkIdle();
    checkTarget(target);
    while (!this.inbox.ready) {
      if (!this.reading) void this.fetch(Math.min(target.length, MAX_READ));
      await this.inbox.changed.wait(signal);
    }
    checkTarget(target);
    return this.inbox.take(target);
  }

  /** Settles only when the thread pool has let go of the chunks, whatever is cancelled meanwhile. */
  async writeSome(chunks: readonly Uint8Array[], options?: WaitOptions): Promise<number> {
    signalOf(options);
    const size = sizeOf(chunks);
    if (this.refusal !== undefined) throw this.refusal.error;
    return size === 0 ? 0 : (await this.file.writev([...chunks])).bytesWritten;
  }

  end(): Promise<void> {
    this.refusal ??= { error: closedError('The output has ended') };
    return Promise.resolve();
  }

  close(): Promise<void> {
    return this.release(closedError());
  }

  abort(reason?: unknown): void {
    this.release(reason ?? closedError()).catch(ignore);
  }

  /** A read on the thread pool cannot be stopped, so it gets memory of its own and its bytes wait for the next. */
  private async fetch(size: number): Promise<void> {
    this.reading = true;
    try {
      const { buffer, bytesRead } = await this.file.read(Buffer.allocUnsafeSlow(size), 0, size, null);
      if (bytesRead === 0) this.inbox.finish('end');
      else this.inbox.push(buffer.subarray(0, bytesRead));
    } catch (error) {
      this.inbox.finish({ error });
    }
    this.reading = false;
  }

  private release(error: unknown): Promise<void> {
    if (this.closing !== undefined) return this.closing;
    this.refusal ??= { error };
    this.inbox.destroy(error);
    return (this.closing = this.file.close());
  }
}

/**
 * A file as a transport, for slow blocking I/O on Node's thread pool. Reads and writes share the file's position.
 * Closing or aborting closes the handle, as soon as the thread pool has finished any call under way. Nothing is
 * synced to disk: call the handle's `sync` for that.
 */
export function fromFile(fileHandle: FileHandle): Transport {
  withMethods('a FileHandle from node:fs/promises', 'read', 'writev', 'close')(fileHandle, 'The file');
  return new FileTransport(fileHandle);
}
