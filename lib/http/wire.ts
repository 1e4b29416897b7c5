import type { WriteData } from '../buffer/payload';
import { closedError } from '../errors';
import type { BufDuplexer } from '../ownership/duplexer';
import { withMethods, type Rule } from '../validate';
import { Alarm } from './alarm';
import type { Peer } from './errors';
import { SectionScanner } from './section';
import type { HttpSettings } from './settings';

export const checkDuplexer: Rule = withMethods('a BufDuplexer', 'fillBuf', 'lend', 'write', 'split');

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

  /** Consumes what belongs to a head from a view of the ring, and returns the head once it is whole. */
  takeHead(view: Buffer): string | undefined {
    this.conn.consume(this.scanner.scan(view, 0));
    return this.scanner.take();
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
