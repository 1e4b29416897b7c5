import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';

import { BufDuplexer, BufReader, BufWriter, fromFile, memoryPair } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { scratchFile } from '../support/peers';
import { inputRules } from './input';
import { outputRules } from './output';
import { sockets } from './pairs';
import { CAPACITIES } from './support';

// Whatever has one direction, or no live peer, is held to the rules that need neither.

function abortedAfterTest(...handles) {
  afterTest(() => handles.forEach((handle) => handle.abort()));
  return handles[0];
}

async function fileWith(data, flags) {
  const path = scratchFile(data);
  const transport = fromFile(await open(path, flags));
  afterTest(() => transport.close());
  return { transport, path };
}

async function socketWith(data, options) {
  const { conn, peer } = await sockets(options);
  void peer.write(data);
  peer.end().catch(() => {});
  return abortedAfterTest(conn, peer);
}

/** What `outputRules` needs, for a writer whose bytes reach `peer`. */
function writingTo(peer, writer) {
  const received = abortedAfterTest(peer, writer).readToEnd();
  received.catch(() => {});
  return { writer, finish: () => writer.end().then(() => received) };
}

const READERS = {
  'a duplexer over a file': async (data, options) => new BufDuplexer((await fileWith(data, 'r')).transport, options),
  'BufReader over a file': async (data, options) => new BufReader((await fileWith(data, 'r')).transport, options),
  'BufReader over a bare socket': async (data, options) => {
    const { conn, peer } = await sockets();
    const reader = abortedAfterTest(new BufReader(conn.intoParts().inner, options), peer);
    void peer.write(data);
    peer.end().catch(() => {});
    return reader;
  },
  'a loan without a length': async (data, options) => (await socketWith(data, options)).lend(),
  'a loan with more behind it': async (data, options) =>
    (await socketWith([data, 'not for the loan\n'], options)).lend({ length: Buffer.byteLength(data) }),
};

const overFile = (Writer) => async (options) => {
  const { transport, path } = await fileWith('', 'w');
  const writer = new Writer(transport, options);
  return { writer, finish: () => writer.close().then(() => readFileSync(path)) };
};

const overMemory = (extra) => (options) => {
  const [near, far] = memoryPair({ capacity: 1000 });
  return writingTo(new BufDuplexer(far), new BufWriter(near, { ...options, ...extra(options) }));
};

const WRITERS = {
  'a duplexer over a file': overFile(BufDuplexer),
  'BufWriter over a file': overFile(BufWriter),
  'an aligned BufWriter': overMemory(() => ({ aligned: true })),
  'BufWriter in memory of its own': overMemory(({ writerCapacity }) => ({ buffer: new Uint8Array(writerCapacity) })),
  'a loan': async (options) => {
    const { conn, peer } = await sockets(options);
    return writingTo(peer, await conn.split()[1].lend());
  },
};

describe.each(CAPACITIES)('at a capacity of %d', (capacity) => {
  describe.each(Object.entries(READERS))('reading from %s', (_name, readerOf) => {
    inputRules((data) => readerOf(data, { readerCapacity: capacity }), capacity);
  });

  describe.each(Object.entries(WRITERS))('writing to %s', (_name, writerWith) => {
    outputRules((options) => writerWith({ writerCapacity: capacity, ...options }), capacity);
  });
});
