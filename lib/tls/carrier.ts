import { Duplex } from 'node:stream';

import { RESOLVED, attempt } from '../cancel';
import type { Channel } from '../core/channel';
import { WAIT } from '../core/reader';
import { view } from '../core/steps';
import { asFailure, ignore } from '../errors';

/** Node's own TLS copies a chunk before `emit` returns. Other runtimes get a chunk of their own, in the usual way. */
const COPIES_AT_ONCE = process.versions.bun === undefined && process.versions.deno === undefined;

export interface CarrierOwner {
  readonly wantsInput: boolean;
  /** node:tls has been given all of the input. `error` is what ended it, unless that was an end. */
  onExhausted(error: unknown): void;
}

/**
 * Carries ciphertext between node:tls and a connection. It passes on neither an end nor an error: node:tls would take
 * a bare FIN for close_notify, and on an error it would drop what it has decrypted.
 */
export class Carrier extends Duplex {
  private input: 'paused' | 'flowing' | 'exhausted' = 'paused';

  constructor(
    private readonly under: Channel,
    private readonly owner: CarrierOwner,
  ) {
    super({ autoDestroy: false });
  }

  /** Passes input on for as long as the owner wants it, but never from inside this call. */
  resumeInput(): void {
    if (this.input !== 'paused') return;
    this.input = 'flowing';
    void RESOLVED.then(this.pump);
  }

  override _read(): void {
    // The owner sets the pace.
  }

  // A write or an end that fails is never called back. The owner hears of it from the connection.
  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    const [first] = writes;
    const data = writes.length === 1 && first !== undefined ? first.chunk : writes.map(({ chunk }) => chunk);
    const written = attempt(() => this.under.writer.write(data));
    if (written === RESOLVED) done();
    else written.then(() => done(), ignore);
  }

  override _final(done: () => void): void {
    attempt(() => this.under.writer.end()).then(() => done(), ignore);
  }

  private readonly pump = (): void => {
    const { reader } = this.under;
    while (this.input === 'flowing') {
      if (!this.owner.wantsInput) {
        this.input = 'paused';
        return;
      }
      let bytes;
      try {
        bytes = reader.start(view, undefined);
      } catch (error) {
        this.onFailure(error);
        return;
      }
      if (bytes === WAIT) {
        reader.callBack(this.onInput, this.onFailure);
        return;
      }
      this.pass(bytes);
    }
  };

  private readonly onInput = (bytes: Buffer, fromEventLoop: boolean): void => {
    if (fromEventLoop) this.pass(bytes);
    if (fromEventLoop) this.pump();
    else void RESOLVED.then(this.pump);
  };

  private readonly onFailure = (error: unknown): void => this.finishInput(asFailure(error));

  private pass(bytes: Buffer): void {
    const { reader } = this.under;
    if (bytes.length === 0) {
      this.finishInput(undefined);
      return;
    }
    if (COPIES_AT_ONCE) this.emit('data', bytes);
    else this.push(Buffer.from(bytes));
    reader.endViews();
    if (!reader.dropsInput) reader.consume(bytes.length);
  }

  private finishInput(error: unknown): void {
    this.input = 'exhausted';
    this.owner.onExhausted(error);
  }
}
