import { BufDuplexer } from '../handles/duplexer';
import { mustBe, type Rules } from '../validate';

export function checkDuplexer(conn: unknown): void {
  if (!(conn instanceof BufDuplexer)) throw mustBe('The connection', 'a BufDuplexer', conn);
}

/** Leaves out what is `undefined`, which would otherwise replace a default when spread. */
export function defined<Options extends object>(options: Options): Options {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as Options;
}

/** Those of `options` for which there is a rule. */
export function pick<Options extends object>(options: object, rules: Rules<Options>): Options {
  return Object.fromEntries(Object.entries(options).filter(([name]) => Object.hasOwn(rules, name))) as Options;
}
