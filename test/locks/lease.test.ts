import { getEventListeners } from 'node:events';

import { Lease } from 'bufduplex';

import { coded } from '../conformance/support';
import { failureOf, isPending } from '../support/wait';

const resource = () => ({ close: jest.fn(async () => {}), abort: jest.fn() });

describe('taking turns', () => {
  test('waiters are served in order, and a newcomer cannot overtake them', async () => {
    const lease = new Lease([]);
    const first = lease.tryAcquire();
    const turns = [1, 2, 3].map((id) => lease.use((order) => order.push(id)));
    first.release();
    expect(lease.tryAcquire()).toBeNull();
    await Promise.all(turns);
    expect(lease.tryAcquire().value).toEqual([1, 2, 3]);
  });

  test('a turn lasts until its task settles, and gives its result', async () => {
    const lease = new Lease('value');
    let finish;
    const turn = lease.use((value) => new Promise((resolve) => (finish = () => resolve(`${value}!`))));
    const next = lease.acquire();
    expect(await isPending(next)).toBe(true);
    finish();
    expect(await turn).toBe('value!');
    expect((await next).value).toBe('value');
  });

  test('a cancelled waiter leaves the line, and no listener stays on any signal', async () => {
    const lease = new Lease(0);
    const guard = await lease.acquire();
    const [impatient, patient] = [new AbortController(), new AbortController()];
    const task = jest.fn();
    const cancelled = lease.use(task, { signal: impatient.signal });
    const served = lease.acquire({ signal: patient.signal });
    impatient.abort('too slow');
    expect(await failureOf(cancelled)).toBe('too slow');
    guard.release();
    (await served).release();
    expect(await failureOf(lease.acquire({ signal: impatient.signal }))).toBe('too slow');
    expect(task).not.toHaveBeenCalled();
    expect([impatient, patient].flatMap(({ signal }) => getEventListeners(signal, 'abort'))).toEqual([]);
  });

  test('a long line does not overflow the stack', async () => {
    const lease = new Lease({ count: 0 });
    await Promise.all(Array.from({ length: 20_000 }, () => lease.use((state) => state.count++)));
    expect(lease.tryAcquire().value.count).toBe(20_000);
  });

  test('bad arguments reject, and do not poison', async () => {
    const lease = new Lease(0);
    await expect(lease.use('task')).rejects.toThrow('The task must be a function');
    await expect(lease.acquire({ timeout: 1 })).rejects.toThrow('Unknown option "timeout"');
    await expect(lease.close({ signal: 1 })).rejects.toThrow('Option "signal"');
    expect(lease.tryAcquire().value).toBe(0);
  });
});

describe('a guard', () => {
  test('sets the value, and is released by using', async () => {
    const lease = new Lease(1);
    {
      using guard = await lease.acquire();
      guard.value++;
    }
    expect(lease.tryAcquire().value).toBe(2);
  });

  test.each([undefined, null, 0])('takes and restores %s like any other value', (value) => {
    const lease = new Lease(value);
    const guard = lease.tryAcquire();
    expect(guard.take()).toBe(value);
    expect(() => guard.take()).toThrow(coded('ERR_LEASE_TAKEN'));
    expect(() => guard.value).toThrow(coded('ERR_LEASE_TAKEN'));
    expect(() => (guard.value = 1)).toThrow(coded('ERR_LEASE_TAKEN'));
    guard.restore(value);
    expect(lease.tryAcquire().value).toBe(value);
  });

  test('that is transferred outlives its using block', async () => {
    const lease = new Lease('value');
    let heir;
    {
      using guard = await lease.acquire();
      heir = guard.transfer();
    }
    expect(lease.tryAcquire()).toBeNull();
    heir.release();
    expect(lease.tryAcquire().value).toBe('value');
  });

  test.each(['release', 'restore', 'transfer', 'poison'])('is dead after %s', (verb) => {
    const guard = new Lease(1).tryAcquire();
    guard[verb](2);
    for (const use of ['release', 'restore', 'transfer', 'poison', 'take']) {
      expect(() => guard[use](3)).toThrow(coded('ERR_DEAD_GUARD'));
    }
    expect(() => guard.value).toThrow(coded('ERR_DEAD_GUARD'));
    expect(() => (guard.value = 3)).toThrow(coded('ERR_DEAD_GUARD'));
    expect(() => guard[Symbol.dispose]()).not.toThrow();
  });
});

describe('poisoning', () => {
  const reason = new Error('half written');

  test.each([
    ['poison', (lease) => lease.tryAcquire(), (guard) => guard.poison(reason)],
    ['abort', (lease) => (lease.tryAcquire(), lease), (lease) => lease.abort(reason)],
    [
      'a task that throws',
      (lease) => ({ turn: failureOf(lease.use(() => Promise.reject(reason))) }),
      async ({ turn }) => expect(await turn).toBe(reason),
    ],
  ])('by %s aborts the value and rejects all who wait or come later', async (_name, hold, poison) => {
    const value = resource();
    const lease = new Lease(value);
    const holder = hold(lease);
    const waiters = [lease.acquire(), lease.use(() => {})].map(failureOf);
    await poison(holder);
    for (const waiter of [...waiters, failureOf(lease.acquire())]) {
      expect(await waiter).toMatchObject({ code: 'ERR_LEASE_POISONED', cause: reason });
    }
    expect(() => lease.tryAcquire()).toThrow(coded('ERR_LEASE_POISONED'));
    expect(value.abort.mock.calls).toEqual([[reason]]);
  });

  test.each(['release', Symbol.dispose])('follows %p with the value still taken', async (release) => {
    const value = resource();
    const lease = new Lease(value);
    const guard = lease.tryAcquire();
    guard.take();
    expect(() => guard.transfer()[release]()).toThrow(coded('ERR_LEASE_NOT_RESTORED'));
    await expect(lease.acquire()).rejects.toMatchObject({ code: 'ERR_LEASE_POISONED' });
    expect(value.abort).toHaveBeenCalledWith(coded('ERR_LEASE_NOT_RESTORED'));
  });

  test('also aborts a value that is restored too late', () => {
    const lease = new Lease(resource());
    const guard = lease.tryAcquire();
    lease.abort(reason);
    const replacement = resource();
    guard.restore(replacement);
    expect(replacement.abort).toHaveBeenCalledWith(reason);
  });
});

describe('close', () => {
  test('reaches a value that is taken, once, and its replacement', async () => {
    const [value, replacement] = [resource(), resource()];
    const lease = new Lease(value);
    const guard = lease.tryAcquire();
    guard.take();
    const waiter = failureOf(lease.acquire());
    await Promise.all([lease.close(), lease[Symbol.asyncDispose]()]);
    expect(await waiter).toMatchObject({ code: 'ERR_CLOSED' });
    expect(() => lease.tryAcquire()).toThrow(coded('ERR_CLOSED'));
    guard.restore(replacement);
    expect([value, replacement].map(({ close }) => close.mock.calls.length)).toEqual([1, 1]);
  });

  test('is not turned into an abort by the task that it interrupts', async () => {
    const value = resource();
    const lease = new Lease(value);
    const turn = lease.use(() => lease.close().then(() => Promise.reject('interrupted')));
    expect(await failureOf(turn)).toBe('interrupted');
    expect(value.abort).not.toHaveBeenCalled();
  });

  test("passes on the value's failure to close, once", async () => {
    await using lease = new Lease({ close: () => Promise.reject('lost') });
    expect(await failureOf(lease.close())).toBe('lost');
  });

  test('at the end of a scope disposes of the value if it can, and closes it otherwise', async () => {
    const [disposable, plain] = [{ ...resource(), [Symbol.asyncDispose]: jest.fn() }, resource()];
    for (const value of [disposable, plain, null]) await new Lease(value)[Symbol.asyncDispose]();
    const calls = [disposable[Symbol.asyncDispose], disposable.close, plain.close];
    expect(calls.map(({ mock }) => mock.calls.length)).toEqual([1, 0, 1]);
  });

  test.each(['before', 'during'])('aborts if it is cancelled %s', async (when) => {
    const value = { close: () => new Promise(() => {}), abort: jest.fn() };
    const controller = new AbortController();
    if (when === 'before') controller.abort('enough');
    const closing = new Lease(value).close({ signal: controller.signal });
    controller.abort('enough');
    expect(await failureOf(closing)).toBe('enough');
    expect(value.abort.mock.calls).toEqual([['enough']]);
  });
});
