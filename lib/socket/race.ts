import { isIP, type LookupFunction } from 'node:net';

import type { Backend } from '../backends/backend';
import { onAbort, type WaitOptions } from '../cancel';
import type { AttemptOptions, SocketDriver } from '../drivers/socket-driver';
import { systemError, type Address, type CodedError } from '../errors';
import { clearTimeout, setTimeout, Timeout } from '../time/timers';
import { addressesOf } from './lookup';

/** Hears of each address as it is tried, and again if that fails. */
export type AttemptListener = (remote: Address, error?: Error) => void;

export const kAttempts: unique symbol = Symbol('attempts');

interface RaceOptions extends AttemptOptions, WaitOptions {
  connectTimeout?: number | undefined;
  lookup?: LookupFunction | undefined;
  [kAttempts]?: AttemptListener;
}

/** The head start of each address over the next (RFC 8305, section 5). */
const ATTEMPT_DELAY = 250;
/** These say only that this machine lacks a family, so another address's error tells more. */
const UNINFORMATIVE = new Set<unknown>(['EADDRNOTAVAIL', 'EAFNOSUPPORT', 'ENETUNREACH']);

function timedOut(at: Address): CodedError {
  return systemError('ETIMEDOUT', 'connect', at);
}

/** `main`, with the error of each address if several were tried. */
function listing(main: CodedError, errors: CodedError[]): CodedError {
  if (errors.length < 2) return main;
  const messages = new Set([main, ...errors].map(({ message }) => message));
  const error = new AggregateError(errors, [...messages].join('; '));
  return Object.assign(error, main);
}

class Race {
  private candidates: Address[] = [];
  /** For each candidate that has been tried, what gives the attempt up, and how it failed if it has. */
  private readonly cancels: (() => void)[] = [];
  private readonly refusals: (CodedError | undefined)[] = [];
  private readonly limit: Timeout | undefined;
  private readonly stopListening: () => void;
  private headStart: NodeJS.Timeout | undefined = undefined;
  private over = false;

  constructor(
    private readonly backend: Backend,
    private readonly target: Address,
    private readonly options: RaceOptions,
    private readonly resolve: (driver: SocketDriver) => void,
    private readonly reject: (reason: unknown) => void,
  ) {
    const { signal, connectTimeout = 30_000 } = options;
    const expire = (): void => this.fail(listing(timedOut(target), this.errors));
    this.limit = connectTimeout > 0 ? new Timeout(connectTimeout, expire) : undefined;
    this.stopListening = onAbort(signal, (reason) => this.fail(reason));
  }

  private get errors(): CodedError[] {
    return this.candidates.slice(0, this.cancels.length).map((remote, at) => this.refusals[at] ?? timedOut(remote));
  }

  /** Never rejects. */
  async start(): Promise<void> {
    const { target } = this;
    const { lookup, localAddress } = this.options;
    try {
      const hosts = await (target.path === undefined ? addressesOf(target.host, lookup) : []);
      const reachable = hosts.filter((host) => localAddress === undefined || isIP(host) === isIP(localAddress));
      this.candidates = target.path === undefined ? reachable.map((host) => ({ host, port: target.port })) : [target];
      if (this.candidates.length === 0) throw systemError('EAFNOSUPPORT', 'connect', target);
      this.startNext();
    } catch (error) {
      this.fail(error);
    }
  }

  private startNext(): void {
    const { candidates, cancels, options } = this;
    const index = cancels.length;
    const remote = candidates[index];
    clearTimeout(this.headStart);
    if (this.over || remote === undefined) return;
    if (index + 1 < candidates.length) this.headStart = setTimeout(() => this.startNext(), ATTEMPT_DELAY);
    options[kAttempts]?.(remote);
    const onConnected = (driver: SocketDriver): void => {
      this.finish();
      this.resolve(driver);
    };
    const onRefused = (error: CodedError): void => {
      this.refusals[index] = error;
      options[kAttempts]?.(remote, error);
      if (candidates.some((_each, at) => this.refusals[at] === undefined)) this.startNext();
      else this.fail(listing(this.errors.find(({ code }) => !UNINFORMATIVE.has(code)) ?? error, this.errors));
    };
    cancels.push(this.backend.connect(remote, options, { onConnected, onRefused }));
  }

  private fail(error: unknown): void {
    this.finish();
    this.reject(error);
  }

  private finish(): void {
    this.over = true;
    this.stopListening();
    this.limit?.cancel();
    clearTimeout(this.headStart);
    for (const cancel of this.cancels) cancel();
  }
}

/** The first of the target's addresses to answer. Every other attempt is closed. */
export function race(backend: Backend, target: Address, options: RaceOptions): Promise<SocketDriver> {
  return new Promise((resolve, reject) => void new Race(backend, target, options, resolve, reject).start());
}
