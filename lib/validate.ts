import { inspect, types } from 'node:util';

import { rangeError, typeError } from './errors';

/** Throws a `TypeError` or `RangeError` that names the value. */
export type Rule = (value: unknown, name: string) => void;

/** A rule for every option of `Options`. */
export type Rules<Options> = { readonly [Name in keyof Options]-?: Rule };

/** The longest delay that Node's timers take. */
export const MAX_DELAY: number = 2 ** 31 - 1;

export function show(value: unknown): string {
  return inspect(value, { depth: 0, maxStringLength: 40, maxArrayLength: 4, breakLength: Infinity });
}

export function mustBe(name: string, expected: string, value: unknown): TypeError {
  return typeError(`${name} must be ${expected}, not ${show(value)}`);
}

export function checkInteger(value: unknown, name: string, min: number, max: number): asserts value is number {
  if (typeof value !== 'number') throw mustBe(name, 'a number', value);
  if (!Number.isInteger(value) || value < min || value > max) {
    throw rangeError(`${name} must be an integer from ${min} to ${max}, not ${value}`);
  }
}

export function integer(min: number, max: number): Rule {
  return (value, name) => {
    checkInteger(value, name, min, max);
  };
}

/** A count, or `Infinity` for no limit. */
export function limit(min: number): Rule {
  return (value, name) => {
    if (value !== Infinity) checkInteger(value, name, min, Number.MAX_SAFE_INTEGER);
  };
}

export const duration: Rule = integer(0, MAX_DELAY);

export function ofType(type: 'boolean' | 'string' | 'function'): Rule {
  return (value, name) => {
    if (typeof value !== type) throw mustBe(name, `a ${type}`, value);
  };
}

export function oneOf(...choices: string[]): Rule {
  return (value, name) => {
    if (typeof value !== 'string') throw mustBe(name, 'a string', value);
    if (!choices.includes(value)) throw rangeError(`${name} must be one of ${choices.join(', ')}, not ${show(value)}`);
  };
}

/** Requires an object with these methods. */
export function withMethods(what: string, ...methods: string[]): Rule {
  return (value, name) => {
    const missing = methods.find((method) => typeof (value as Record<string, unknown> | null)?.[method] !== 'function');
    if (missing !== undefined) throw typeError(`${name} must be ${what}, but ${show(value)} has no ${missing}()`);
  };
}

/** Requires a `Uint8Array` whose memory is still there. */
export function checkBytes(value: unknown, name: string): asserts value is Uint8Array {
  if (!types.isUint8Array(value)) throw mustBe(name, 'a Uint8Array', value);
  if (value.length > 0) return;
  try {
    new Uint8Array(value.buffer, 0, 0);
  } catch {
    throw typeError(`${name} is detached: its memory was transferred, or it is a stale view`);
  }
}

/** Strings become UTF-8; bytes are not copied. */
export function toBytes(value: unknown, name: string): Uint8Array {
  if (typeof value === 'string') return Buffer.from(value);
  if (!types.isUint8Array(value)) throw mustBe(name, 'a string or a Uint8Array', value);
  checkBytes(value, name);
  return value;
}

/** Refuses an unknown or ill-typed option by name. An option set to `undefined` counts as left out. */
export function checkOptions<Options extends object>(options: Options | undefined, rules: Rules<Options>): void {
  if (options === undefined) return;
  const given: unknown = options;
  if (typeof given !== 'object' || given === null || Array.isArray(given) || 'aborted' in given) {
    throw mustBe('options', 'an object of options', given);
  }
  for (const name in options) {
    if (!Object.hasOwn(rules, name)) {
      throw typeError(`Unknown option "${name}"; expected one of ${Object.keys(rules).join(', ')}`);
    }
    if (options[name] !== undefined) rules[name](options[name], `Option "${name}"`);
  }
}

/** Leaves out what is `undefined`, which would otherwise replace a default when spread. */
export function defined<Options extends object>(options: Options): Options {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as Options;
}

/** Those of `options` for which there is a rule. */
export function pick<Options extends object>(options: object, rules: Rules<Options>): Options {
  return Object.fromEntries(Object.entries(options).filter(([name]) => Object.hasOwn(rules, name))) as Options;
}
