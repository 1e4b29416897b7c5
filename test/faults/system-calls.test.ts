import { runProgram } from '../process/child';
import { startNode } from '../support/peers';
import { describeWithShim, readCounts, useShim } from './shim';

/** Faults that say nothing about the connection. */
const PASSING = [
  ['recv EINTR 50', 'send EINTR 50', 'accept EINTR 50', 'connect EINTR 50', 'splice EINTR 50', 'socket EINTR 50'],
  ['recv EAGAIN 50', 'send EAGAIN 50', 'accept EAGAIN 50', 'splice EAGAIN 50'],
  ['recv short 90', 'send short 90', 'splice short 90'],
  ['accept ECONNABORTED 60', 'accept EPROTO 30'],
  ['pipe2 EMFILE 100'],
  ['pipe2 ENFILE 30', 'pipe2 ENOMEM 30'],
  ['splice ENOSYS 100'],
  ['splice EINVAL 30', 'splice EPERM 20'],
  ['splice ENOMEM 30', 'splice ENOBUFS 20'],
];

describeWithShim('failing system calls', () => {
  const environment = useShim();

  async function echoesWith(rules, program = 'echoes') {
    const { result, stderr } = await runProgram('faults/programs.js', program, { env: environment(...rules) });
    const { faults, rest } = readCounts(stderr);
    const neverFailed = rules.filter((rule) => !(faults[rule.split(' ')[0]] > 0));
    expect({ neverFailed, rest, held: result.held }).toEqual({ neverFailed: [], rest: '', held: 0 });
    return result;
  }

  test.each(PASSING.map((rules) => [rules]))('every byte arrives despite %j', async (rules) => {
    expect(await echoesWith(rules)).toMatchObject({ outcomes: ['whole'], reported: [] });
  });

  test.each([
    [['recv EINTR 30', 'send EINTR 30', 'recv EAGAIN 50', 'send EAGAIN 50']],
    [['recv short 90', 'send short 90']],
    [['recv ENOBUFS 20', 'send ENOMEM 20']],
  ])('every byte arrives over TLS despite %j', async (rules) => {
    expect(await echoesWith(rules, 'tlsEchoes')).toMatchObject({ outcomes: ['whole'], reported: [] });
  });

  describe.each(['ENOBUFS', 'ENOMEM'])('%s', (code) => {
    test('in accept is reported, and every client is served', async () => {
      expect(await echoesWith([`accept ${code} 25`])).toMatchObject({ outcomes: ['whole'], reported: [code] });
    });

    test.each(['recv', 'send'])('in %s is waited out, and every byte arrives', async (call) => {
      expect(await echoesWith([`${call} ${code} 20`])).toMatchObject({ outcomes: ['whole'], reported: [] });
    });

    test.each(['socket', 'connect'])('in %s fails that connection, and no other', async (call) => {
      const { outcomes } = await echoesWith([`${call} ${code} 20`]);
      expect(outcomes).toEqual(expect.arrayContaining(['whole', code]));
      expect(['whole', code, 'ECONNRESET', 'EPIPE']).toEqual(expect.arrayContaining(outcomes));
    });
  });

  test('the chaos soak passes with all the passing faults at once', async () => {
    const rules = PASSING.flat().map((rule) => rule.replace(/\d+$/, '6'));
    const soak = startNode(['test/soak/soak.js', '--seed', '3', '--connections', '500'], {
      env: environment(...rules),
    });
    soak.child.stdout.resume();
    const { code, stderr } = await soak.exited;
    const { faults, rest } = readCounts(stderr);
    expect({ code, rest }).toEqual({ code: 0, rest: '' });
    expect(Math.min(faults.recv, faults.send, faults.accept)).toBeGreaterThan(0);
  });
});
