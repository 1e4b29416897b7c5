import { once } from 'node:events';
import { existsSync, lstatSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';

import { connect, listen, serve } from 'bufduplex';

import { afterTest } from '../support/cleanup';
import { drain, scratchDirectory, startNode } from '../support/peers';
import { programsOf, runProgram, startProgram } from './child';

describe('a program exits by itself', () => {
  const run = programsOf('process/programs/exit.js');

  test.each([
    ['after only loading the library', 'loadOnly', 'loaded'],
    ['after closing everything, whatever timeouts were set', 'closeEverything', 8 << 20],
    ['after a failed connect', 'failToConnect', 'ECONNREFUSED'],
    ['after a reset that it never answered', 'leaveAResetConnection', 'ECONNRESET'],
    ['with a memory pair left open', 'leaveAMemoryPair', 'hello'],
    ['with a read and a write pending on unreferenced sockets', 'unref', 'unreferenced'],
    ['with an unreferenced listener and server waiting for clients', 'unrefListeners', 'unreferenced'],
  ])('%s', async (_title, program, result) => {
    expect(await run(program)).toBe(result);
  });

  test('only after sending what it wrote to an unreferenced socket', async () => {
    const server = net.createServer().listen(0, '127.0.0.1');
    afterTest(() => server.close());
    await once(server, 'listening');
    const received = once(server, 'connection').then(([socket]) => drain(socket));
    await run('unrefAfterWriting', { port: server.address().port, host: '127.0.0.1' });
    expect(String((await received).bytes)).toBe('last words');
  });

  test.each(['holdByConnection', 'holdByRef', 'holdByListener'])('but not before it lets go: %s', async (program) => {
    expect(await run(program)).toBe('held');
  });
});

describe('workers take their descriptors and socket files with them', () => {
  const run = programsOf('process/programs/workers.js');

  test.each([
    ['running out of work', 'idle', 2, 0, false],
    ['calling process.exit in a callback', 'exit', 4, 7, true],
    ['throwing in a callback', 'throw', 4, 1, false],
    ['being terminated at work', 'terminate', 12, 1, true],
    ['being terminated while they load and start', 'terminate early', 20, 1, false],
  ])('on %s', async (_title, ending, count, code, withMain) => {
    const result = await run('endWorkers', scratchDirectory(), ending, count, withMain);
    expect(result).toEqual({ codes: [code], leaked: 0, files: [], main: withMain && 'works' });
  });
});

describe('an exception in user code stalls no other socket', () => {
  const file = 'process/programs/exceptions.js';

  test.each(['inContinuation', 'inTick', 'inMicrotask'])('%s', async (program) => {
    expect(await programsOf(file)(program)).toEqual({ answers: ['ab'], caught: 10 });
  });

  test("in a server's handler, and then in its onError", async () => {
    const { result } = await runProgram(file, 'inHandlerAndOnError');
    expect(result).toEqual(['ECONNRESET', 'served', 'ECONNRESET', 'served']);
  });

  test('in a lookup', async () => {
    expect(await programsOf(file)('inLookup')).toEqual(['boom', 'works', 'ECONNRESET']);
  });
});

describe('garbage collection', () => {
  const file = 'process/programs/collection.js';
  const run = programsOf(file);
  const nothingHeld = { sockets: 0, listeners: 0, ringBytes: 0 };
  const warned = { ...nothingHeld, warnings: ['BUFDUPLEX_LEAK'], leaked: 1 };

  test.each([
    'untouched',
    'split',
    'with unread input',
    'with a view out',
    'half-closed',
    'after a refused write',
    'after a cancelled read',
  ])('closes a dropped connection with a warning: %s', async (how) => {
    expect(await run('drop', how)).toEqual(warned);
  });

  test.each(['close', 'abort', 'abort with a reason that holds it', 'reset'])(
    'frees one that ended by %s',
    async (how) => {
      expect(await run('survivorsOf', how)).toBe(0);
    },
  );

  test('says where the connection was opened, with BUFDUPLEX_DEBUG=1', async () => {
    const { result } = await runProgram(file, 'whereItWasOpened', { env: { BUFDUPLEX_DEBUG: '1' } });
    expect(result).toContain('tcpPair');
  });

  test.each(['read', 'read on a half', 'write', 'close', 'relay'])('spares one with a pending %s', async (what) => {
    expect(await run('dropWhilePending', what)).toEqual({ ...nothingHeld, warnings: [], leaked: 0, finished: true });
  });
});

describe('with SIGPIPE back at its default', () => {
  const file = 'process/programs/sigpipe.js';
  const broken = expect.stringMatching(/^(EPIPE|ECONNRESET)$/);

  test('a plain write(2) to a closed peer kills the process', async () => {
    expect((await startProgram(file, 'plainWrite').exited).signal).toBe('SIGPIPE');
  });

  test('our writes fail with EPIPE', async () => {
    expect(await programsOf(file)('write')).toEqual(Array(6).fill('EPIPE'));
  });

  test('sendFile fails with EPIPE', async () => {
    expect(await programsOf(file)('sendFile')).toEqual(['EPIPE', 'EPIPE']);
  });

  test('a relay that splices fails', async () => {
    expect(await programsOf(file)('relay')).toEqual([broken, broken]);
  });
});

describe("a Unix listener's socket file", () => {
  let path;
  beforeEach(() => {
    path = join(scratchDirectory(), 'socket');
  });

  test('is removed when a listener or a server closes', async () => {
    for (const start of [() => listen({ path }), () => serve({ path }, () => {})]) {
      const started = await start();
      expect(lstatSync(path).isSocket()).toBe(true);
      await started.close();
      expect(existsSync(path)).toBe(false);
    }
  });

  test('is removed when the process exits', async () => {
    const program = `require('bufduplex').listen({ path: process.argv[1] }).then(() => {
      console.log(require('node:fs').existsSync(process.argv[1]));
      process.exit();
    })`;
    const { line, exited } = startNode(['-e', program, path]);
    expect([await line(), (await exited).code, existsSync(path)]).toEqual(['true', 0, false]);
  });

  test("is not removed once it is a successor's", async () => {
    const first = await listen({ path });
    rmSync(path);
    await using second = await listen({ path });
    await first.close();
    const pair = await Promise.all([connect({ path }), second.accept()]);
    pair.forEach((conn) => conn.abort());
    expect(lstatSync(path).isSocket()).toBe(true);
  });

  test('is not removed once a link has taken its place', async () => {
    const listener = await listen({ path });
    renameSync(path, `${path}.moved`);
    symlinkSync(`${path}.moved`, path);
    await listener.close();
    expect(lstatSync(path).isSocket()).toBe(false);
  });

  test('is not taken from a live listener, and a plain file is left alone', async () => {
    await using _live = await listen({ path });
    writeFileSync(`${path}.txt`, 'kept');
    for (const taken of [path, `${path}.txt`]) {
      await expect(listen({ path: taken })).rejects.toMatchObject({ code: 'EADDRINUSE' });
    }
    expect(lstatSync(path).isSocket()).toBe(true);
    expect(readFileSync(`${path}.txt`, 'utf8')).toBe('kept');
  });

  test('is found again after a change of directory, where one of the same name is left', async () => {
    const [here, there] = [scratchDirectory(), scratchDirectory()];
    expect(await programsOf('process/programs/exit.js')('closeElsewhere', here, there)).toEqual([[], ['socket']]);
  });
});
