import fc from 'fast-check';

import { peekClientHello } from 'bufduplex';

import { parseClientHello } from '../../lib/proxy/client-hello';
import { connectedPair } from '../support/peers';
import { failureOf, isPending, until } from '../support/wait';
import {
  alpn,
  binary,
  extension,
  firstMisjudgedPrefix,
  helloMessage,
  helloOfNode,
  inRecords,
  join,
  mutated,
  outcomeOf,
  serverName,
  sized,
} from './support';

const helloWith = (...extensions) => inRecords(helloMessage(extensions));
/** An X25519MLKEM768 share, which makes a browser's hello larger than a TCP segment. */
const keyShare = extension(51, sized(2, [0x11, 0xec], sized(2, Buffer.alloc(1216, 5))));
const large = helloMessage([keyShare, serverName('a.example'), alpn('h2')]);
const asked = { servername: 'a.example', alpnProtocols: ['h2'] };

describe('the parser', () => {
  test.each(['TLSv1.2', 'TLSv1.3'])('reads what node:tls sends for %s', async (maxVersion) => {
    const hello = await helloOfNode({ maxVersion, servername: 'a.example', ALPNProtocols: ['h2', 'http/1.1'] });
    expect(parseClientHello(hello)).toEqual({ servername: 'a.example', alpnProtocols: ['h2', 'http/1.1'] });
    expect(parseClientHello(await helloOfNode({ maxVersion }))).toEqual({ servername: undefined, alpnProtocols: [] });
  });

  test.each([
    ['no extensions', inRecords(helloMessage(undefined)), undefined, []],
    ['a name in capitals with a final dot', helloWith(serverName('_A.Example.')), '_a.example', []],
    ['an IP address as the name', helloWith(serverName('2001:db8::1')), '2001:db8::1', []],
    ['reserved values', helloWith(extension(0x0a0a), alpn([0x0a, 0x0a], 'h2', [0xfa, 0xfa])), undefined, ['h2']],
  ])('takes %s', (_, hello, servername, alpnProtocols) => {
    expect(parseClientHello(hello)).toEqual({ servername, alpnProtocols });
  });

  test.each(['', 'a\nb', 'a\0b', 'a b', '../a', 'a..b', 'a/b', 'a:80', 'é.example', 'a'.repeat(64), 'a.'.repeat(128)])(
    'refuses the name %j',
    (name) => expect(() => parseClientHello(helloWith(serverName(name)))).toThrow('not a host name'),
  );

  test.each([
    ['two servers', helloWith(serverName('a', 'b'))],
    ['extension 0 twice', helloWith(serverName('a'), serverName('b'))],
    ['no room for an extension', helloWith([0, 5, 0, 9])],
    ['stray bytes follow the ALPN', helloWith(extension(16, sized(2, sized(1, 'h2')), [0]))],
    ['record of 0 bytes', join([22, 3, 1, 0, 0])],
    ['record of 16385 bytes', join([22, 3, 1, 0x40, 1])],
    ['message of type 2', inRecords(join([2, 0, 0, 0]))],
    ['another kind interrupts', join(inRecords(large.subarray(0, 50)), [23, 3, 3])],
  ])('refuses with "%s"', (why, hello) => expect(() => parseClientHello(hello)).toThrow(why));

  const hellos = fc
    .record({
      servername: fc.domain(),
      alpnProtocols: fc.array(fc.string({ minLength: 1 }), { minLength: 1, maxLength: 3 }),
      padding: binary(0, 40),
      sizes: fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 2000 })), { minLength: 1 }),
    })
    .map(({ padding, sizes, ...hello }) => {
      const extensions = [extension(21, padding), serverName(hello.servername), alpn(...hello.alpnProtocols)];
      return { hello, input: inRecords(helloMessage(extensions), sizes) };
    });

  test('gives the same for any records, and each prefix asks for more', () => {
    const property = fc.property(hellos, binary(0, 9), ({ hello, input }, data) => {
      expect(parseClientHello(join(input, data))).toEqual(hello);
      expect(firstMisjudgedPrefix(parseClientHello, input)).toBeUndefined();
    });
    const examples = [[{ hello: asked, input: inRecords(large, [3, 512]) }, Buffer.alloc(0)]];
    fc.assert(property, { seed: 1, numRuns: 60, examples });
  });

  test('gives checked names, a need or a clear error for a mutated hello', () => {
    const kinds = new Set();
    const property = fc.property(mutated(hellos.map(({ input }) => input)), (input) => {
      const outcome = outcomeOf(parseClientHello, input);
      kinds.add(typeof outcome);
      if (outcome === null) return input[0] !== 22 || input[1] !== 3;
      if (typeof outcome === 'number') return outcome > input.length;
      if (outcome.alpnProtocols === undefined) return outcome === 'ERR_INVALID_CLIENT_HELLO';
      return /^[\w.:-]+$/.test(outcome.servername ?? 'none') && /^[ -~]*$/.test(outcome.alpnProtocols.join(''));
    });
    fc.assert(property, { seed: 2, numRuns: 1500 });
    expect(kinds.size).toBe(3);
  });

  test('needs few tries for 10,000 records of one byte', () => {
    const input = inRecords(helloMessage([extension(21, Buffer.alloc(10_000))]), [1]);
    let tries = 0;
    for (let outcome = 1; typeof outcome === 'number'; tries++) outcome = parseClientHello(input.subarray(0, outcome));
    expect(tries).toBeLessThan(100);
  });
});

describe('peekClientHello', () => {
  test.each([16, 65_536])('waits for each segment and consumes nothing, with a ring of %i', async (readerCapacity) => {
    const [client, conn] = await connectedPair({ readerCapacity });
    const input = inRecords(large, [2, 700]);
    const peeking = peekClientHello(conn);
    for (const [start, end] of [0, 1, 4, 8, 900].map((at, index, cuts) => [at, cuts[index + 1] ?? -1])) {
      await client.write(input.subarray(start, end));
      await client.flush();
      await until(() => conn.inner.bytesRead === client.inner.bytesWritten);
      expect(await isPending(peeking)).toBe(true);
    }
    await client.write(input.subarray(-1));
    expect(await peeking).toEqual(asked);
    await client.end();
    expect(await conn.readToEnd()).toEqual(input);
  });

  test.each(['G', '\x16\x01'])('gives null for %j without waiting for more', async (text) => {
    const [client, conn] = await connectedPair();
    await client.write(text);
    expect(await peekClientHello(conn)).toBeNull();
    expect(String(await conn.readExact(text.length))).toBe(text);
  });

  test('gives null for a client that ends without a byte', async () => {
    const [client, conn] = await connectedPair();
    await client.end();
    expect(await peekClientHello(conn)).toBeNull();
  });

  const whole = inRecords(large);

  test.each([
    ['ERR_LIMIT_EXCEEDED', join([22, 3, 1, 0x40, 0, 1, 1, 0, 0]), {}],
    ['ERR_LIMIT_EXCEEDED', whole, { limit: whole.length - 1 }],
    ['ERR_INVALID_CLIENT_HELLO', helloWith(serverName('a\r\n')), {}],
    ['ETIMEDOUT', whole.subarray(0, 100), { timeout: 20 }],
    ['ERR_UNEXPECTED_EOF', whole.subarray(0, 100), {}],
  ])('rejects with %s, and leaves the input and the connection', async (code, input, options) => {
    const [client, conn] = await connectedPair();
    await client.write(input);
    if (code === 'ERR_UNEXPECTED_EOF') await client.end();
    expect((await failureOf(peekClientHello(conn, options))).code).toBe(code);
    expect(await conn.readExact(input.length)).toEqual(input);
  });

  test('can be cancelled and called again, on a half, with a limit that just fits', async () => {
    const [client, conn] = await connectedPair();
    const [reader] = conn.split();
    await client.write(whole.subarray(0, 9));
    const controller = new AbortController();
    const peeking = failureOf(peekClientHello(reader, { signal: controller.signal }));
    controller.abort('enough');
    expect(await peeking).toBe('enough');
    await client.write(whole.subarray(9));
    expect(await peekClientHello(reader, { limit: whole.length })).toEqual(asked);
  });

  test('names a bad argument', async () => {
    const [conn] = await connectedPair();
    await expect(peekClientHello({})).rejects.toThrow('The connection must be');
    await expect(peekClientHello(conn, { timeout: -1 })).rejects.toThrow('"timeout"');
    await expect(peekClientHello(conn, { size: 1 })).rejects.toThrow('Unknown option "size"');
  });
});
