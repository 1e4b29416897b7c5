import { readSync } from 'node:fs';
import type { Duplex } from 'node:stream';

import { WOULD_BLOCK } from '../../drivers/driver';
import { codeOf, systemError, type CodedError } from '../../errors';
import { Inbox } from '../../transport/inbox';
import { descriptorOf, handleOf } from './handle';

/** The stream is paused while this much input is unread. */
const READ_AHEAD = 64 << 10;
const MAX_SALVAGE = 64 << 20;

/** Bun and Deno number their files in their own way, and report resets without our help. */
const READS_DESCRIPTORS = process.versions.bun === undefined && process.versions.deno === undefined;

let scratch: Buffer | undefined;

/** What a Node stream has received and the reader has not taken. */
export class NetInput {
  bytesRead = 0;
  bytesDiscarded = 0;
  discarding = false;
  private inbox = new Inbox();

  constructor(private readonly stream: Duplex) {}

  get ended(): boolean {
    return this.inbox.outcome === 'end';
  }

  get length(): number {
    return this.inbox.length;
  }

  /** Returns a count, 0 at the end or `WOULD_BLOCK`. Behind the last byte of a failed stream, throws. */
  take(target: Uint8Array): number {
    if (!this.inbox.ready) return WOULD_BLOCK;
    const count = this.inbox.take(target);
    if (this.inbox.length < READ_AHEAD) this.stream.resume();
    return count;
  }

  push(chunk: Buffer): void {
    if (this.discarding) {
      this.bytesDiscarded += chunk.length;
      return;
    }
    this.bytesRead += chunk.length;
    this.inbox.push(chunk);
    if (this.inbox.length >= READ_AHEAD) this.stream.pause();
  }

  putBack(bytes: Buffer): void {
    if (!this.discarding) this.inbox.unshift(bytes);
  }

  /** The first outcome stays. */
  finish(outcome: 'end' | { error: unknown }): void {
    this.inbox.finish(outcome);
  }

  discard(): void {
    const { outcome } = this.inbox;
    this.discarding = true;
    this.inbox = new Inbox();
    if (outcome !== undefined) this.inbox.finish(outcome);
    this.stream.resume();
  }

  /**
   * Takes in what the stream and the kernel still hold, which Node drops when a write fails, and returns what the
   * kernel has behind that, if it can be asked. The stream has ended, or is about to be destroyed.
   */
  salvage(): 'end' | Error | undefined {
    const { stream } = this;
    stream.removeAllListeners('data');
    while (stream.readableLength > 0) this.push(stream.read(stream.readableLength) as Buffer);
    const fd = descriptorOf(stream);
    if (fd < 0 || !READS_DESCRIPTORS) return undefined;
    // A child process that was given the socket may have made it blocking.
    handleOf(stream)?.setBlocking(false);
    const buffer = (scratch ??= Buffer.allocUnsafeSlow(READ_AHEAD));
    try {
      for (let left = MAX_SALVAGE; left > 0; left -= buffer.length) {
        const count = readSync(fd, buffer);
        if (count === 0) return 'end';
        this.push(Buffer.from(buffer.subarray(0, count)));
      }
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') return systemError((error as CodedError).errno as number, 'read');
    }
    return undefined;
  }
}
