import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

import { ROOT } from '../support/peers';

const DECLARATIONS = readdirSync(join(ROOT, 'dist'), { recursive: true })
  .filter((path) => path.endsWith('.d.ts'))
  .map((path) => readFileSync(join(ROOT, 'dist', path), 'utf8'))
  .join('\n');

/** The public members that a class declares itself, according to the built package. */
export function membersOf(className) {
  const [body] = new RegExp(`^(?:export )?declare (?:abstract )?class ${className}\\b.*?^}`, 'ms').exec(DECLARATIONS);
  const names = [...body.matchAll(/^ {4}(?:get |readonly )?([\w.[\]]+)[(:<]/gm)].map(([, name]) => name);
  return [...new Set(names)].filter((name) => name !== 'constructor' && !name.startsWith('_'));
}

/** Calls a method, or reads a property, by the name that `membersOf` gives it. */
export function invoke(object, name, args) {
  const key = name.startsWith('[Symbol.') ? Symbol[name.slice('[Symbol.'.length, -1)] : name;
  const member = object[key];
  return typeof member === 'function' ? member.apply(object, args) : member;
}
