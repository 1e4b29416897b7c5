import { abortable, signalOf, type WaitOptions } from '../cancel';
import type { Handle } from './handle';

/** A transport, with the input that was taken from it and not yet read. */
export interface Unwrapped<Inner> {
  inner: Inner;
  unread: Buffer;
}

/** A transport, with the bytes that were buffered on either side of it. */
export interface Parts<Inner> extends Unwrapped<Inner> {
  unwritten: Buffer;
}

/** @internal */
export function intoParts<Inner>(handle: Handle<Inner>): Parts<Inner> {
  const { unread, unwritten } = handle.usable().detach();
  handle.setRole('moved');
  return { inner: handle.inner, unread, unwritten };
}

/** @internal */
export async function intoInner<Inner>(handle: Handle<Inner>, options?: WaitOptions): Promise<Unwrapped<Inner>> {
  const signal = signalOf(options);
  const { driver, reader, writer } = handle.channel;
  do {
    handle.usable().checkUnshared();
    await writer.flush(true, signal);
    const settling = reader.waiting ? undefined : driver.cancelReceive();
    if (settling !== undefined) await abortable(settling, signal);
  } while (writer.queuedBytes > 0);
  const { inner, unread } = intoParts(handle);
  return { inner, unread };
}
