import type { WriteData } from '../bytes/payload';
import { waitRules, type WaitOptions } from '../cancel';
import { WAIT, type Reader } from '../core/reader';
import { closedError } from '../errors';
import type { BufDuplexer } from '../handles/duplexer';
import { withMethods, type Rule } from '../validate';
import { Alarm } from './alarm';
import type { Peer } from './errors';
import { SectionScanner } from './section';
import type { HttpSettings } from './settings';

export const checkDuplexer: Rule = withMethods('a BufDuplexer', 'fillBuf', 'lend', 'write', 'split');

/** Scans the ring's own block: a view of it for each head costs more than the scan. */
function scanHead(reader: Reader, scanner: SectionScanner): string | undefined | null | typeof WAIT {
  const { available, ring } = reader;
  if (available === 0) return reader.exhausted() ? null : WAIT;
  reader.consume(scanner.scan(ring.block, ring.start, ring.start + available) - ring.start);
  return scanner.take();
}

/** What a client and a server both do with their duplexer: take heads off it, time its reads and write to it. */
export class Wire {
  readonly scanner: SectionScanner;
  /** Whether reads fail because the time given to `limitReads` is up. Writing still works. */
  timedOut = false;
  private onClosed: ((reason: unknown) => void) | undefined;
  private readonly alarm = new Alarm(() => {
    this.timedOut = true;
    if (this.conn.role !== 'moved') this.conn.setReadDeadline(new Date(0));
  });

  constructor(
    readonly conn: BufDuplexer,
    readonly settings: HttpSettings,
    readonly peer: Peer,
  ) {
    this.scanner = new SectionScanner('head', settings.maxHeadBytes);
  }

  get released(): boolean {
    return this.conn.channel.released;
  }

  get readsAreLimited(): boolean {
    return this.alarm.isSet || this.timedOut;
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
   * Waits for input and gives the scanner what belongs to a head. Resolves with the head if that made it whole,
   * `undefined` if not, and null at the end of the input. Cancelling loses nothing.
   */
  readHead(options?: WaitOptions): Promise<string | undefined | null> {
    return this.conn.perform(scanHead, this.scanner, options, waitRules);
  }

  /** HTTP cannot leave output lying in a duplexer that does not flush by itself. */
  write(data: WriteData): Promise<void> {
    const written = this.conn.write(data);
    return this.conn.channel.settings.autoFlush ? written : this.conn.flush();
  }

  /** Replaces the one listener for the connection's release. */
  watchClosed(listener: (reason: unknown) => void): void {
    // Waiting for `closed` keeps a dropped connection from being collected, so it is put off until there is a need.
    if (this.onClosed === undefined) void this.conn.closed.then((error) => this.onClosed?.(error ?? closedError()));
    this.onClosed = listener;
  }

  /** Ends the use of the duplexer for HTTP, and returns it to be closed or handed over. */
  leave(): BufDuplexer {
    this.unlimitReads();
    this.alarm.dispose();
    return this.conn;
  }
}
