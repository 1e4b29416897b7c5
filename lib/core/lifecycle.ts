/**
 * `ending`: the peer has ended, and the driver may hold more. `ended` and `failed`: reads get what is buffered, then
 * the end or the error. `discarded`: reads find the end. `closed`: reads fail. A `foreign` direction is someone
 * else's, as under a `BufReader` or `BufWriter`: it never ends, so nothing is released but by a call.
 */
export type Input = 'open' | 'ending' | 'ended' | 'failed' | 'discarded' | 'closed' | 'foreign';
/** `sealed`: new writes are refused, and earlier ones still leave. */
export type Output = 'open' | 'sealed' | 'ended' | 'foreign';
/** `finishing`: both directions have ended. `salvaging`: the output has failed, and input is still coming in. */
export type Phase = 'open' | 'finishing' | 'closing' | 'salvaging' | 'released';
/** `nobody`: it was closed, aborted or given up. */
export type Owner = 'program' | 'relay' | 'failed relay' | 'nobody';
/** `lossy`: written bytes may not have arrived, against the owner's will. */
export type Failure = 'none' | 'harmless' | 'lossy' | 'aborted';

export type ActiveTimeout = 'none' | 'idle' | 'half-open' | 'close' | 'any' | 'salvage';
export type ReadAhead = 'none' | 'as the driver likes' | 'to capacity' | 'all';

export interface State {
  readonly input: Input;
  readonly output: Output;
  readonly phase: Phase;
  readonly owner: Owner;
  readonly failure: Failure;
}

type Change = Partial<State> | false;

const isArriving = ({ input }: State): boolean => input === 'open' || input === 'ending';
const isWinding = ({ phase }: State): boolean => phase === 'finishing' || phase === 'closing';
const isDuplex = ({ input, output }: State): boolean => input !== 'foreign' && output !== 'foreign';

function dropInput({ input }: State, to: 'discarded' | 'closed'): Change {
  return input !== 'foreign' && input !== 'closed' && { input: to };
}

function release({ phase }: State, failure: Failure): Change {
  return phase !== 'released' && { phase: 'released', failure };
}

function close(state: State, input: 'discarded' | 'closed'): Change {
  const phase = state.phase === 'open' || state.phase === 'finishing' ? 'closing' : state.phase;
  return { ...dropInput(state, input), owner: 'nobody', phase };
}

/** What each event changes. `settle` adds what follows from that. */
const TRANSITIONS = {
  // What the driver reports.
  peerEnded: (state) => state.input === 'open' && { input: 'ending' },
  inputEnded: (state) => isArriving(state) && { input: 'ended' },
  inputFailed: (state) => ({
    ...(isArriving(state) && { input: 'failed' }),
    ...(isDuplex(state) && !isWinding(state) && release(state, 'harmless')),
  }),
  outputEnded: (state) => state.output === 'sealed' && { output: 'ended' },
  outputFailed: (state) => state.phase !== 'released' && { phase: 'salvaging', failure: 'harmless' },
  outputLost: (state) => state.failure === 'harmless' && state.phase === 'released' && { failure: 'lossy' },
  failed: (state) => release(state, 'harmless'),
  closed: (state) => isWinding(state) && release(state, 'none'),
  // The stream cannot go on: a write was cut, a loan was poisoned, or a close timed out.
  broken: (state) => ({ ...dropInput(state, 'closed'), ...release(state, 'lossy') }),
  // What the owner does.
  endInput: (state) => dropInput(state, 'discarded'),
  endOutput: (state) => state.output === 'open' && { output: 'sealed' },
  lastWriteQueued: (state) => isWinding(state) && state.output !== 'ended' && { output: 'sealed' },
  close: (state) => close(state, 'closed'),
  shutdown: (state) => close(state, 'discarded'),
  abort: (state) =>
    (state.phase !== 'released' || state.owner !== 'nobody') && {
      ...close(state, 'closed'),
      ...(state.failure === 'lossy' && { failure: 'aborted' }),
      ...release(state, 'aborted'),
    },
  detach: (state) => ({
    ...close(state, 'closed'),
    phase: 'released',
    failure: state.failure === 'none' ? 'none' : 'harmless',
  }),
  relay: (state) => state.owner === 'program' && { owner: 'relay' },
  relayFailed: (state) => state.owner === 'relay' && { owner: 'failed relay' },
  sinkFailed: (state) => dropInput(state, 'closed'),
} satisfies Record<string, (state: State) => Change>;

export type LifecycleEvent = keyof typeof TRANSITIONS;
export const EVENTS: readonly LifecycleEvent[] = Object.keys(TRANSITIONS) as LifecycleEvent[];

function settle(state: State): State {
  const { input, output, phase, owner } = state;
  if (phase === 'open' && output === 'ended' && input !== 'open' && input !== 'foreign') {
    return { ...state, phase: 'finishing' };
  }
  const nothingToSalvage = owner === 'nobody' || (isDuplex(state) && !isArriving(state));
  return phase === 'salvaging' && nothingToSalvage ? { ...state, phase: 'released' } : state;
}

function timeoutOf(state: State): ActiveTimeout {
  const { input, output, phase, owner } = state;
  if (phase === 'closing') return 'close';
  if (phase === 'released' || !isDuplex(state)) return 'none';
  if (phase === 'salvaging') return 'salvage';
  if (owner === 'failed relay') return 'any';
  return input !== 'open' || output === 'ended' ? 'half-open' : 'idle';
}

function readAheadOf(state: State): ReadAhead {
  if (!isArriving(state) || !isDuplex(state)) return 'none';
  if (state.phase === 'salvaging') return 'all';
  if (state.phase !== 'open' || state.owner !== 'program') return 'none';
  // The peer's end would release the connection, so it is looked for even if the program does not read.
  return state.output === 'ended' ? 'to capacity' : 'as the driver likes';
}

/**
 * A connection's state, and what follows from it. It does no I/O, and never changes: all connections in one state
 * share one object. docs/architecture.md has the main states as a table.
 */
export class Lifecycle implements State {
  private static readonly all = new Map<string, Lifecycle>();
  readonly input!: Input;
  readonly output!: Output;
  readonly phase!: Phase;
  readonly owner!: Owner;
  readonly failure!: Failure;
  readonly timeout: ActiveTimeout;
  readonly readAhead: ReadAhead;
  /** Whether both directions are ours. */
  readonly isDuplex: boolean;
  /** Whether input is thrown away. */
  readonly dropsInput: boolean;
  /** Whether it has failed or is released, so that nothing more is sent. */
  readonly halted: boolean;
  readonly acceptsWrites: boolean;
  private readonly next: Partial<Record<LifecycleEvent, Lifecycle>> = {};

  private constructor(state: State) {
    Object.assign(this, state);
    this.timeout = timeoutOf(state);
    this.readAhead = readAheadOf(state);
    this.isDuplex = isDuplex(state);
    this.dropsInput = state.input === 'discarded' || state.input === 'closed';
    this.halted = state.phase === 'salvaging' || state.phase === 'released';
    this.acceptsWrites = !this.halted && (state.output === 'open' || state.output === 'foreign');
  }

  static start(input: 'open' | 'foreign', output: 'open' | 'foreign'): Lifecycle {
    return Lifecycle.of({ input, output, phase: 'open', owner: 'program', failure: 'none' });
  }

  private static of({ input, output, phase, owner, failure }: State): Lifecycle {
    const key = [input, output, phase, owner, failure].join();
    if (!Lifecycle.all.has(key)) Lifecycle.all.set(key, new Lifecycle({ input, output, phase, owner, failure }));
    return Lifecycle.all.get(key) as Lifecycle;
  }

  after(event: LifecycleEvent): Lifecycle {
    return (this.next[event] ??= Lifecycle.of(settle({ ...(this as State), ...TRANSITIONS[event](this) })));
  }
}
