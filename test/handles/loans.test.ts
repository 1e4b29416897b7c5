import { KINDS, opened } from '../conformance/pairs';
import { cancellable, coded, collect, expectBytes, FLOOD } from '../conformance/support';
import { failureOf, isPending, until } from '../support/wait';

describe.each(Object.entries(KINDS))('over %s', (_name, connect) => {
  async function open() {
    const pair = await opened(connect, { readerCapacity: 7, writerCapacity: 7 });
    const [reader, writer] = pair.conn.split();
    return { ...pair, reader, writer };
  }

  describe('a reading loan', () => {
    test('ends after its length, and the lender waits until finish has skipped the rest', async () => {
      const { reader, peer } = await open();
      await peer.write('one\nskipped, and longer than the ring|next\n');
      const loan = await reader.lend({ length: 38 });
      const next = reader.readLine();
      expect(await loan.readLine()).toBe('one');
      expect(await isPending(next)).toBe(true);
      await loan.finish();
      expect(await next).toBe('next');
      await expect(loan.read()).rejects.toEqual(coded('ERR_MOVED'));
    });

    test('is served in order, and a cancelled one gives up its place', async () => {
      const { reader, peer } = await open();
      const take = async (length, options) => {
        using loan = await reader.lend({ length, ...options });
        return String(await loan.readToEnd());
      };
      const first = take(2);
      const dropped = cancellable((options) => take(100, options));
      const rest = [take(0), take(9), reader.readExact(1).then(String)];
      await dropped.cancel();
      await peer.write('aabbbbbbbbbc');
      expect(await Promise.all([first, ...rest])).toEqual(['aa', '', 'bbbbbbbbb', 'c']);
    });

    test('whose input ends early is an error, not an end', async () => {
      const { reader, peer } = await open();
      await peer.write('short');
      await peer.end();
      const loan = await reader.lend({ length: 6 });
      await expect(collect(loan)).rejects.toEqual(coded('ERR_UNEXPECTED_EOF'));
      await expect(loan.finish()).rejects.toEqual(coded('ERR_UNEXPECTED_EOF'));
    });

    test('whose finish is cancelled can be finished later', async () => {
      const { reader, peer } = await open();
      const loan = await reader.lend({ length: 4 });
      await peer.write('bo');
      await loan.peek(2);
      await cancellable((options) => loan.finish(options)).cancel();
      await peer.write('dynext\n');
      await loan.finish();
      expect(await reader.readLine()).toBe('next');
    });

    test('that is dropped half read poisons the connection, so the rest is never the next message', async () => {
      const { reader, writer, peer, isReleased } = await open();
      await peer.write('a\nb\n');
      const loan = await reader.lend({ length: 4 });
      const waiting = [reader.readLine(), reader.lend()].map(failureOf);
      await loan.readLine();
      loan[Symbol.dispose]();
      for (const outcome of [...waiting, failureOf(reader.read()), failureOf(writer.write('x')), reader.closed]) {
        expect(await outcome).toEqual(coded('ERR_LEASE_POISONED'));
      }
      await until(isReleased);
    });

    test('is cut short by a close, as are those who wait', async () => {
      const { reader, writer, isReleased } = await open();
      const loan = await reader.lend({ length: 4 });
      const calls = [collect(loan), reader.lend()].map(failureOf);
      await writer.close();
      expect(await Promise.all(calls)).toEqual([coded('ERR_CLOSED'), coded('ERR_CLOSED')]);
      expect(isReleased()).toBe(true);
    });
  });

  test('a whole connection lends either direction, and a finished loan closes nothing', async () => {
    const { conn, peer } = await opened(connect);
    await peer.write('lent\nkept\n');
    {
      await using input = await conn.lend();
      await using output = await conn.lendWriter();
      await output.write(`${await input.readLine()} `);
      for (const loan of [input, output]) {
        for (const call of ['finish', 'finish', 'shutdown', 'close', 'abort']) await loan[call]();
      }
    }
    await conn.write(`${await conn.readLine()}\n`);
    expect(await peer.readLine()).toBe('lent kept');
  });

  describe('a writing loan', () => {
    test("keeps its writes together; the lender's calls and other loans follow in order", async () => {
      const { writer, peer } = await open();
      const give = async (name, options) => {
        using loan = await writer.lend(options);
        await loan.write(`<${name}`);
        await new Promise(setImmediate);
        void loan.write(`${name} is longer than the ring>`);
        await loan.finish();
      };
      void writer.write('before');
      const first = give('a');
      const dropped = cancellable((options) => give('x', options));
      const rest = [writer.write('between'), give('b'), writer.end()];
      await dropped.cancel();
      const [received] = await Promise.all([peer.readToEnd(), first, ...rest]);
      expect(String(received)).toBe('before<aa is longer than the ring>between<bb is longer than the ring>');
    });

    test('that is finished with a write still waiting keeps its place', async () => {
      const { writer, peer } = await open();
      const loan = await writer.lend();
      const after = writer.write('after');
      void loan.write(FLOOD);
      expect(writer.tryWrite('x')).toBe(false);
      await loan.finish();
      await expect(loan.write('x')).rejects.toEqual(coded('ERR_MOVED'));
      const [received] = await Promise.all([peer.readToEnd(), after, writer.end()]);
      expectBytes(received, Buffer.concat([FLOOD, Buffer.from('after')]));
    });

    test.each([
      ['close', [{ unknown: 1 }]],
      ['shutdown', ['both', { unknown: 1 }]],
    ])('stays out if its %s is refused for a bad option', async (call, args) => {
      const { writer, peer } = await open();
      const loan = await writer.lend();
      await loan.write('<half');
      const after = writer.write('after');
      await expect(loan[call](...args)).rejects.toEqual(coded('ERR_INVALID_ARG_TYPE'));
      await loan.write(' and half>');
      const [received] = await Promise.all([peer.readToEnd(), loan.finish(), after, writer.end()]);
      expect(String(received)).toBe('<half and half>after');
    });

    test('lets in all the calls that wait behind an end which finishes the connection', async () => {
      const { reader, writer, peer, isReleased } = await open();
      await peer.end();
      expect(await reader.read()).toBeNull();
      const loan = await writer.lend();
      await loan.write('reply');
      await loan.flush();
      const calls = [writer.end(), writer.end(), writer.flush(), writer.shutdown('write')];
      const refused = failureOf(writer.lend());
      const [received] = await Promise.all([peer.readToEnd(), loan.finish(), ...calls]);
      expect([String(received), await refused]).toEqual(['reply', coded('ERR_CLOSED')]);
      await until(isReleased);
    });

    test('that is dropped unfinished poisons the connection, so half a message never ends cleanly', async () => {
      const { writer, peer, isReleased } = await open();
      const loan = await writer.lend();
      const waiting = [writer.write('next'), writer.lend()].map(failureOf);
      await loan.write('half');
      loan[Symbol.dispose]();
      for (const outcome of waiting) expect(await outcome).toEqual(coded('ERR_LEASE_POISONED'));
      await expect(peer.readToEnd()).rejects.toEqual(coded('ECONNRESET'));
      await until(isReleased);
    });
  });
});
