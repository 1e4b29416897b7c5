/** One read from a bare transport, as text. */
export async function readText(transport, size = 100, options = undefined) {
  const target = Buffer.alloc(size);
  return target.toString('utf8', 0, await transport.readInto(target, options));
}

/** One write to a bare transport. */
export function writeText(transport, ...texts) {
  return transport.writeSome(texts.map((text) => Buffer.from(text)));
}
