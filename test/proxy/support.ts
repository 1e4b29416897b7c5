import { once } from 'node:events';
import { Duplex } from 'node:stream';
import tls from 'node:tls';

import fc from 'fast-check';

export const binary = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength }).map((a) => Buffer.from(a));

/** The parts, after their length in `size` bytes. */
export function sized(size, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const length = Buffer.alloc(size);
  length.writeUIntBE(body.length, 0, size);
  return Buffer.concat([length, body]);
}

export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

export const tlv = (type, value) => join([type], sized(2, value));

export const version2 = (command, family, ...fields) =>
  join('\r\n\r\n\0\r\nQUIT\n', [command, family], sized(2, ...fields));

export const extension = (type, ...body) => join([type >> 8, type & 255], sized(2, ...body));
export const serverName = (...names) => extension(0, sized(2, ...names.map((name) => join([0], sized(2, name)))));
export const alpn = (...names) => extension(16, sized(2, ...names.map((name) => sized(1, name))));

/** A ClientHello message, without its records. */
export function helloMessage(extensions) {
  const start = join([3, 3], Buffer.alloc(32, 7), sized(1, Buffer.alloc(32, 9)), sized(2, [0x13, 1]), sized(1, [0]));
  return join([1], sized(3, start, extensions === undefined ? [] : sized(2, ...extensions)));
}

/** Cuts a message into records, whose sizes go round `sizes`. */
export function inRecords(message, sizes = [2 ** 14]) {
  const records = [];
  for (let at = 0; at < message.length;) {
    records.push(join([22, 3, 1], sized(2, message.subarray(at, (at += sizes[records.length % sizes.length])))));
  }
  return Buffer.concat(records);
}

/** What node:tls sends first. */
export async function helloOfNode(options) {
  const socket = new Duplex({ read() {}, write: (bytes) => socket.emit('hello', Buffer.from(bytes)) });
  const written = once(socket, 'hello');
  const client = tls.connect({ ...options, socket }).on('error', () => {});
  const [hello] = await written;
  client.destroy();
  return hello;
}

/** The first prefix of a valid input on which `parse` does anything but ask for more, and for no more than there is. */
export function firstMisjudgedPrefix(parse, input) {
  for (let length = 1; length < input.length; length++) {
    const needed = parse(input.subarray(0, length));
    if (!(typeof needed === 'number' && needed > length && needed <= input.length)) return { length, needed };
  }
  return undefined;
}

/** Valid input with a few bytes replaced, dropped or added. */
export function mutated(inputs) {
  const edit = fc.record({ at: fc.nat(), drop: fc.nat(2), add: binary(0, 2) });
  return fc.tuple(inputs, fc.array(edit, { minLength: 1, maxLength: 3 })).map(([input, edits]) =>
    edits.reduce((bytes, { at, drop, add }) => {
      const start = at % bytes.length;
      // Half of the edits keep the length, and so get past the checks on it.
      return join(bytes.subarray(0, start), add, bytes.subarray(start + (at & 1024 ? add.length : drop)));
    }, input),
  );
}

/** What `parse` returns, or the code of what it throws. */
export function outcomeOf(parse, input) {
  try {
    return parse(input);
  } catch (error) {
    // No byte of the input may reach a log this way.
    expect(error.message).toMatch(/^[ -~]+$/);
    return error.code ?? error;
  }
}
