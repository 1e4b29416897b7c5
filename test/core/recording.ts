/**
 * A transport that reads from `input`, a chunk at a time, and logs every other call. After `room` bytes its writes
 * fail with 'full'.
 */
export function recording({ input = [], room = Infinity } = {}) {
  const log = [];
  const logs = (name) => async () => void log.push(name);
  const chunks = input.map((chunk) => (typeof chunk === 'string' ? Buffer.from(chunk) : chunk));
  return {
    log,
    reads: 0,
    async readInto(target) {
      this.reads++;
      if (chunks[0] instanceof Error) throw chunks[0];
      const chunk = chunks.shift() ?? Buffer.alloc(0);
      if (chunk.length > target.length) chunks.unshift(chunk.subarray(target.length));
      return chunk.copy(target);
    },
    async writeSome(parts) {
      await new Promise(setImmediate);
      if (room === 0) throw 'full';
      const text = String(Buffer.concat(parts).subarray(0, room));
      room -= text.length;
      log.push(text);
      return text.length;
    },
    flush: logs('flush()'),
    end: logs('end()'),
    close: logs('close()'),
    abort: logs('abort()'),
  };
}
