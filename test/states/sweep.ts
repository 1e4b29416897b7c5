// A sweep asks only that no call hangs or fails unclearly, whatever its arguments and the state of the connection.
import { inspect } from 'node:util';

import { isPending } from '../support/wait';
import { invoke, membersOf } from './declarations';
import { detached, outcomeOf } from './outcome';
import { enter, STATES, statesOf } from './states';

const JUNK = [null, -1, NaN, 1.5, 2 ** 53, 'x', Symbol('bad'), {}, [], { signal: 1 }];

/** Makes the call, aborts the connection, and returns a complaint if the call then hangs or has failed unclearly. */
export async function complaintsAbout(title, handles, call) {
  const result = (async () => {
    const value = await call();
    return typeof value?.next === 'function' ? value.next() : value;
  })();
  await isPending(result);
  // The socket is still there when the duplexer has been taken apart.
  handles.conn.inner.abort();
  handles.peer.abort();
  const { outcome } = await outcomeOf(() => result);
  return /^(unclear|hangs)/.test(String(outcome)) ? [`${title}: ${outcome}`] : [];
}

/** Gives each member each bad value in each place. `open` gives fresh handles, an instance, and good arguments. */
export async function complaintsAboutJunk(className, open) {
  const complaints = [];
  expect(membersOf(className)).not.toEqual([]);
  for (const name of membersOf(className)) {
    for (const bad of [...JUNK, detached()]) {
      for (let index = 0, count = 1; index < count; index++) {
        const [handles, subject, args] = await open();
        const good = args?.[name] ?? [];
        count = good.length + 1;
        const call = () => invoke(subject, name, good.toSpliced(index, 1, bad));
        complaints.push(...(await complaintsAbout(`${name}, ${inspect(bad)} at ${index}`, handles, call)));
      }
    }
  }
  return complaints;
}

/**
 * Defines the tests. `subjects` has, by class, a holder and a function from its handles to an instance and the
 * arguments of the calls that need some. Each of `functions` makes one call on a duplexer's handles.
 */
export function sweep(subjects, functions) {
  test.each(Object.keys(STATES))('every call settles clearly when the connection is %s', async (state) => {
    const complaints = [];
    for (const [className, [holder, make]] of Object.entries(subjects)) {
      for (const name of statesOf(holder).includes(state) ? membersOf(className) : []) {
        const handles = await enter(state, holder);
        const call = () => {
          const [subject, args] = make(handles);
          return invoke(subject, name, args?.[name] ?? []);
        };
        complaints.push(...(await complaintsAbout(`${className}.${name}`, handles, call)));
      }
    }
    for (const [title, call] of Object.entries(functions)) {
      const handles = await enter(state);
      complaints.push(...(await complaintsAbout(title, handles, () => call(handles))));
    }
    expect(complaints).toEqual([]);
  });

  test.each(Object.entries(subjects))('a bad argument to %s gets a result or a clear error', async (name, subject) => {
    const [holder, make] = subject;
    const open = () => enter('open', holder).then((handles) => [handles, ...make(handles)]);
    expect(await complaintsAboutJunk(name, open)).toEqual([]);
  });
}
