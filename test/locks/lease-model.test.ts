import fc from 'fast-check';

import { Lease } from 'bufduplex';

/** What a lease must do, with no promises: `outcomes[id]` is how the id-th acquire stands. */
class ModelLease {
  value = 0;
  taken = false;
  holder = undefined;
  line = [];
  refusal = undefined;
  outcomes = [];
  served = [];

  acquire() {
    const id = this.outcomes.push(this.refusal ?? 'waiting') - 1;
    if (this.refusal === undefined) this.line.push(id);
    this.serve();
  }

  cancel(id) {
    if (this.outcomes[id] !== 'waiting') return;
    this.outcomes[id] = 'cancelled';
    this.line.splice(this.line.indexOf(id), 1);
  }

  serve() {
    if (this.holder !== undefined || this.line.length === 0) return;
    this.holder = this.line.shift();
    this.outcomes[this.holder] = 'served';
    this.served.push(this.holder);
  }

  refuse(code) {
    this.refusal ??= code;
    for (const id of this.line.splice(0)) this.outcomes[id] = this.refusal;
  }

  /** Applies a verb of the live guard, and returns what it must return or throw. */
  apply(verb, value) {
    if (this.taken && ['get', 'set', 'take'].includes(verb)) return 'ERR_LEASE_TAKEN';
    if (verb === 'take') this.taken = true;
    if (verb === 'get' || verb === 'take') return this.value;
    if (verb === 'set' || verb === 'restore') [this.value, this.taken] = [value, false];
    if (verb === 'set' || verb === 'transfer') return undefined;
    this.holder = undefined;
    if (verb === 'poison' || this.taken) this.refuse('ERR_LEASE_POISONED');
    this.serve();
    return verb === 'release' && this.taken ? 'ERR_LEASE_NOT_RESTORED' : undefined;
  }
}

function outcomeOf(call) {
  try {
    return call();
  } catch (error) {
    return error.code;
  }
}

const weighted = (weights) =>
  fc.oneof(...Object.entries(weights).map(([verb, weight]) => ({ weight, arbitrary: fc.constant(verb) })));

const step = fc.record({
  verb: weighted({
    ...{ acquire: 30, tryAcquire: 6, cancel: 10, close: 1 },
    ...{ get: 5, set: 5, take: 6, restore: 20, release: 10, transfer: 8, poison: 1 },
  }),
  number: fc.nat(1000),
  /** Whether a guard's verb goes to some earlier guard rather than the latest. */
  stale: fc.nat(5).map((roll) => roll === 0),
  /** Whether promises get to settle before the next step. */
  settle: fc.boolean(),
});

async function check(steps) {
  const [lease, model] = [new Lease(0), new ModelLease()];
  const [outcomes, served, controllers, guards] = [[], [], [], []];
  const onServed = (id, guard) => {
    outcomes[id] = 'served';
    served.push(id);
    guards.push(guard);
  };
  const compare = async () => {
    for (let tick = 0; tick < 6; tick++) await null;
    expect({ outcomes, served }).toEqual({ outcomes: model.outcomes, served: model.served });
    const live = guards.filter((guard) => outcomeOf(() => guard.value) !== 'ERR_DEAD_GUARD');
    expect(live.length).toBe(model.holder === undefined ? 0 : 1);
  };
  const onGuard = ({ verb, number, stale }) => {
    const guard = stale ? guards[number % guards.length] : guards.at(-1);
    if (guard === undefined) return;
    const expected =
      guard === guards.at(-1) && model.holder !== undefined ? model.apply(verb, number) : 'ERR_DEAD_GUARD';
    const calls = {
      get: () => guard.value,
      set: () => void (guard.value = number),
      transfer: () => void guards.push(guard.transfer()),
    };
    expect(outcomeOf(calls[verb] ?? (() => guard[verb](number)))).toBe(expected);
  };

  for (const { verb, number, stale, settle } of steps) {
    if (verb === 'acquire') {
      const id = outcomes.push('waiting') - 1;
      controllers[id] = new AbortController();
      lease.acquire({ signal: controllers[id].signal }).then(
        (guard) => onServed(id, guard),
        (error) => (outcomes[id] = error.code ?? error),
      );
      model.acquire();
    } else if (verb === 'tryAcquire') {
      const guard = outcomeOf(() => lease.tryAcquire());
      if (model.refusal !== undefined || model.holder !== undefined) {
        expect(guard).toBe(model.refusal ?? null);
      } else {
        onServed(outcomes.length, guard);
        model.acquire();
      }
    } else if (verb === 'cancel') {
      // Recent ones, so that it often hits a waiter that was served a moment ago.
      const id = outcomes.length - 1 - (number % 4);
      controllers[id]?.abort('cancelled');
      model.cancel(id);
    } else if (verb === 'close') {
      void lease.close();
      model.refuse('ERR_CLOSED');
    } else {
      await compare();
      onGuard({ verb, number, stale });
    }
    if (settle) await compare();
  }

  // However the steps left it, the line drains: no wake-up was lost.
  for (await compare(); model.holder !== undefined; await compare()) onGuard({ verb: 'restore', number: 0 });
  expect(outcomes).not.toContain('waiting');
}

test('a lease has one holder at most, loses no wake-up and keeps order, as its model does', async () => {
  await fc.assert(fc.asyncProperty(fc.array(step, { maxLength: 60, size: 'max' }), check), { seed: 1, numRuns: 300 });
});
