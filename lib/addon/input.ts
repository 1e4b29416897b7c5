import { constants } from 'node:os';

import { RESOLVED } from '../cancel';
import { WOULD_BLOCK, type PortClient } from '../drivers/driver';
import { closedError } from '../errors';
import { setTimeout } from '../time/timers';
import { EAGAIN, READABLE } from './addon';
import type { Transfers } from './batch';
import { Descriptor, addon, type Receiver } from './descriptor';
import type { Flow } from './flow';

/** What a socket may read for one readiness event, so that others get their turn. A call costs `MIN_COST` at least. */
const CREDIT = 256 << 10;
const MIN_COST = 4096;
const MAX_SAVED_INPUT = 64 << 20;
const SHORTAGE_BACKOFF = 10;

let scratch: Buffer | undefined;

/** Whether the kernel is short of memory, which says nothing about the connection. */
export function isShortage(errno: number): boolean {
  return errno === -constants.errno.ENOBUFS || errno === -constants.errno.ENOMEM;
}

/** The receiving side of a socket's port: readiness, the end, and input that had to leave the kernel early. */
export abstract class SocketInput extends Descriptor implements Receiver {
  client: PortClient | undefined;
  bytesRead = 0;
  bytesDiscarded = 0;
  /** Whether the kernel has given the true end of the input. */
  inputEnded = false;
  discarding = false;
  /** The flow that reads this socket. */
  outflow: Flow | undefined;
  /** Why the socket was released, unless it was closed. */
  protected failure: unknown;
  /** Input that has left the kernel, oldest first. */
  protected savedInput: Buffer[] | undefined;
  private credit = 0;

  /** Makes the next `receive` ask the kernel. */
  expectInput(): void {
    this.credit = CREDIT;
  }

  mayHaveInput(): boolean {
    if (this.outflow !== undefined) return false;
    if (this.credit > 0 || this.savedInput !== undefined || this.inputEnded || this.fd < 0) return true;
    this.watch(READABLE, true);
    return false;
  }

  receive(target: Uint8Array, offset: number, length: number): number {
    if (!this.mayHaveInput()) return WOULD_BLOCK;
    if (this.savedInput !== undefined) return this.receiveSaved(this.savedInput, target, offset, length);
    if (this.inputEnded) return 0;
    if (this.fd < 0) throw this.failure ?? closedError();
    if (this.discarding) return 0;
    const count = addon().receive(this.fd, target, offset, length);
    if (!this.afterReceive(count, length)) return WOULD_BLOCK;
    return count > 0 ? count : this.receive(target, offset, length);
  }

  override prepareToRead(batch: Transfers<Receiver> | undefined): void {
    this.expectInput();
    if (batch === undefined || this.outflow !== undefined || this.savedInput !== undefined) return;
    if (!this.discarding && !this.inputEnded) this.client?.reader.offerRoom(batch.for(this));
  }

  onReceived(result: number, length: number): void {
    this.client?.reader.onReceived(result);
    this.afterReceive(result, length);
  }

  pauseInput(): void {
    if (!this.discarding) this.watch(READABLE, false);
  }

  discardInput(): void {
    this.outflow?.stop();
    this.discarding = true;
    this.savedInput = undefined;
    this.watch(READABLE, !this.inputEnded);
  }

  putBack(bytes: Buffer): void {
    if (bytes.length > 0 && !this.discarding) (this.savedInput ??= []).unshift(bytes);
  }

  /** Takes in what the kernel holds, to keep or to drop, and acts on an end or an error behind it. */
  absorbInput(): void {
    if (this.inputEnded || this.fd < 0) return;
    const last = this.drainKernel();
    if (last <= 0) this.onNoInput(last);
    // No readiness will tell a waiting read of what was just taken from the kernel.
    if (!this.discarding) void RESOLVED.then(() => this.client?.reader.onReadable());
  }

  /** Returns the result of the last read, which is positive only if there was too much. */
  protected drainKernel(): number {
    const buffer = (scratch ??= Buffer.allocUnsafeSlow(64 << 10));
    let count = 1;
    for (let left = this.discarding ? 16 * CREDIT : MAX_SAVED_INPUT; left > 0 && count > 0; left -= count) {
      count = addon().receive(this.fd, buffer, 0, buffer.length);
      // A shortage must not cut off input that is about to become unreachable.
      for (let tries = 0; isShortage(count) && tries < 100; tries++)
        count = addon().receive(this.fd, buffer, 0, buffer.length);
      if (count <= 0) break;
      if (this.discarding) {
        this.bytesDiscarded += count;
      } else {
        this.bytesRead += count;
        (this.savedInput ??= []).push(Buffer.from(buffer.subarray(0, count)));
      }
    }
    return count;
  }

  /** Delivers `event` shortly, in place of polling, which would spin. */
  protected backOff(event: number): void {
    this.watch(event, false);
    setTimeout(() => this.watch(event, true), SHORTAGE_BACKOFF).unref();
  }

  protected abstract failWith(errno: number, syscall: string): void;

  /** Returns false if there is nothing to report yet. */
  private afterReceive(result: number, length: number): boolean {
    // After a short read the next would only find nothing.
    this.credit = result < length ? 0 : this.credit - Math.max(result, MIN_COST);
    if (result <= 0) return this.onNoInput(result);
    this.bytesRead += result;
    return true;
  }

  private onNoInput(result: number): boolean {
    if (result === EAGAIN) {
      this.watch(READABLE, true);
      return false;
    }
    if (isShortage(result)) {
      this.backOff(READABLE);
      return false;
    }
    this.watch(READABLE, false);
    if (result === 0) this.inputEnded = true;
    else this.failWith(result, 'read');
    return true;
  }

  private receiveSaved(savedInput: Buffer[], target: Uint8Array, offset: number, length: number): number {
    const oldest = savedInput[0] as Buffer;
    const count = oldest.copy(target, offset, 0, length);
    if (count < oldest.length) savedInput[0] = oldest.subarray(count);
    else savedInput.shift();
    if (savedInput.length === 0) this.savedInput = undefined;
    return count;
  }
}
