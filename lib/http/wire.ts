import type { FileHandle } from 'node:fs/promises';

import { CR, LF } from '../bytes/lines';
import type { WriteData } from '../bytes/payload';
import { EMPTY } from '../bytes/ring';
import { waitRules, type WaitOptions } from '../cancel';
import { WAIT, type Reader } from '../core/reader';
import { closedError, ignore } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { withMethods, type Rule } from '../validate';
import { Alarm } from './alarm';
import type { Peer } from './errors';
import { SectionScanner } from './section';
import type { HttpSettings } from './settings';

export const checkDuplexer: Rule = withMethods('a BufDuplexer', 'fillBuf', 'lend', 'write', 'split');

/** Content up to this size is copied behind its head. More is left where it is, and sent in one call with the head. */
const SMALL_CONTENT = 16 << 10;

/** Scans the ring's own block: a view of it for each head costs more than the scan. */
function scanHead(reader: Reader, scanner: SectionScanner): boolean | typeof WAIT {
  const { available, ring } = reader;
  if (available > 0) {
    reader.consume(scanner.scan(ring.block, ring.start, ring.start + available) - ring.start);
    if (scanner.started) return true;
  }
  return reader.exhausted() ? false : WAIT;
}

/** What a client and a server both do with their duplexer: take heads off it, time its reads and write to it. */
export class Wire {
  readonly scanner: SectionScanner;
  /** Whether reads fail because the time given to `limitReads` is up. Writing still works. */
  timedOut = false;
  private onClosed: ((reason: unknown) => void) | undefined = undefined;
  private readonly alarm = new Alarm(() => {
    this.timedOut = true;
    if (this.conn.role !== 'moved') this.conn.setReadDeadline(new Date(0));
  });

  constructor(
    readonly conn: BufDuplexer,
    readonly settings: HttpSettings,
    readonly peer: Peer,
  ) {
    this.scanner = new SectionScanner('head', settings.maxHeadBytes, peer === 'server');
  }

  get released(): boolean {
    return this.conn.channel.released;
  }

  get readsAreLimited(): boolean {
    return this.alarm.isSet || this.timedOut;
  }

  /** Whether the time given to `limitReads` is up, although reads may not fail yet. */
  get overdue(): boolean {
    return this.timedOut || this.alarm.isDue;
  }

  /** Whether anything but empty lines has come since the last message. */
  get hasInput(): boolean {
    if (this.scanner.started) return true;
    const buffered = this.conn.readerBuffer();
    return buffered.length > 0 && buffered.some((byte) => byte !== CR && byte !== LF);
  }

  /** Whether output waits for the peer to take it. */
  get isBackedUp(): boolean {
    return this.conn.queuedBytes > 0;
  }

  get outputFailed(): boolean {
    try {
      this.conn.tryWrite('');
      return false;
    } catch {
      return true;
    }
  }

  /** A number that changes whenever bytes move. */
  get progress(): number {
    return this.conn.progress;
  }

  limitReads(timeout: number): void {
    this.unlimitReads();
    this.alarm.set(timeout);
  }

  unlimitReads(): void {
    this.alarm.clear();
    if (!this.timedOut) return;
    this.timedOut = false;
    this.conn.setReadDeadline(null);
  }

  /**
   * Waits for some of a head and gives it to the scanner. Resolves with false at the end of the input. Cancelling
   * loses nothing.
   */
  readHead(options?: WaitOptions): Promise<boolean> {
    return this.conn.perform(scanHead, this.scanner, options, waitRules);
  }

  /** The next `length` bytes, if they are all buffered. */
  takeBuffered(length: number): Buffer | undefined {
    if (length === 0) return EMPTY;
    const { reader } = this.conn.channel;
    return reader.available >= length && !reader.ring.detached ? reader.take(length) : undefined;
  }

  writeMessage(head: string | Buffer, content: string | Uint8Array): Promise<void> {
    if (typeof head === 'string' && typeof content === 'string') return this.write(head + content);
    if (content.length === 0) return this.write(head);
    if (content.length > SMALL_CONTENT) return this.write([head, content]);
    // If this write fails, the next one says so.
    void this.conn.write(head);
    return this.write(content);
  }

  /** HTTP cannot leave output lying in a duplexer that does not flush by itself. */
  write(data: WriteData): Promise<void> {
    const written = this.conn.write(data);
    return this.conn.channel.settings.autoFlush ? written : this.conn.flush();
  }

  async sendFile(file: FileHandle, length: number): Promise<void> {
    await this.conn.sendFile(file, { length });
    if (!this.conn.channel.settings.autoFlush) await this.conn.flush();
  }

  /** Replaces the one listener for the connection's release. */
  watchClosed(listener: (reason: unknown) => void): void {
    if (this.onClosed === undefined) this.onceClosed((error) => this.onClosed?.(error ?? closedError()));
    this.onClosed = listener;
  }

  unwatchClosed(): void {
    this.onClosed &&= ignore;
  }

  /** Waiting for the release keeps a dropped connection from being collected, so call this only once there is a need. */
  onceClosed(listener: (error: unknown) => void): void {
    void this.conn.closed.then(listener);
  }

  /** Calls `listener` when the peer ends its output or the connection fails, with the error if it does. */
  onceInputEnds(listener: (error: unknown) => void): void {
    const { channel } = this.conn;
    void channel.whenInputEnds().then(() => listener(channel.error));
  }

  /** Some transports tell of an end only to a read. This keeps one waiting, until the next that HTTP makes. */
  lookForEnd(): void {
    this.conn.channel.reader.lookForEnd();
  }

  /** Ends the use of the duplexer for HTTP, and returns it to be closed or handed over. */
  leave(): BufDuplexer {
    this.unlimitReads();
    this.alarm.dispose();
    return this.conn;
  }
}
