import type { WriteData } from '../bytes/payload';
import { withMethods, type Rule } from '../validate';

/** Finds frames in a stream and makes messages of them. It does no I/O. Whatever it throws, `receive` rejects with. */
export interface Decoder<Message> {
  /**
   * The length of the frame at the front of `bytes`, which may be more than has arrived; or undefined if that
   * cannot be told yet. This is where a size limit is enforced. The first `seen` bytes were shown before, so a
   * search can resume there. `bytes` is a view of the ring, valid only during the call, and never empty.
   */
  measure(bytes: Buffer, seen: number): number | undefined;
  /** The message in one whole frame, which is the decoder's to keep. `position` is its offset in the stream. */
  decode(frame: Buffer, position: number): Message;
}

/** Makes frames of messages. It does no I/O. Whatever it throws, `send` rejects with. */
export interface Encoder<Message> {
  encode(message: Message): WriteData;
}

/** A framing: `In` is what is received and `Out` what is sent. */
export interface Codec<In, Out = In> extends Decoder<In>, Encoder<Out> {}

export const checkCodec: Rule = withMethods('a codec', 'measure', 'decode', 'encode');
