import { inspect } from 'node:util';

import { typeError } from '../errors';
import { mustBe, show, type Rule } from '../validate';
import { malformed } from './errors';
import { headData, isFieldText, isPrintable, isToken, membersOf, parseMediaType } from './syntax';

/** An array stands for a repeated field, and `undefined` for none. */
export type HeaderValue = string | number | readonly (string | number)[] | undefined;

/** Fields by name, or as pairs of name and value. */
export type HeadersInit = Readonly<Record<string, HeaderValue>> | Iterable<readonly [string, HeaderValue]>;

const HOP_BY_HOP = [
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
];

const HOP_BY_HOP_LENGTHS = Uint8Array.from({ length: 64 }, (_none, length) =>
  Number(HOP_BY_HOP.some((name) => name.length === length)),
);

export const headersRule: Rule = (value, name) => {
  if (typeof value !== 'object' || value === null) throw mustBe(name, 'an object, or pairs of name and value', value);
};

/** @internal Compares without making a copy of `name` in lower case. */
export function isNamed(name: string, lowerCase: string): boolean {
  if (name.length !== lowerCase.length) return false;
  for (let at = 0; at < name.length; at++) {
    const code = name.charCodeAt(at);
    if ((code >= 0x41 && code <= 0x5a ? code + 0x20 : code) !== lowerCase.charCodeAt(at)) return false;
  }
  return true;
}

function parseLength(text: string): number | undefined {
  let length = 0;
  for (let at = 0; at < text.length; at++) {
    const digit = text.charCodeAt(at) - 0x30;
    if (digit < 0 || digit > 9) return undefined;
    length = 10 * length + digit;
  }
  return text !== '' && length <= Number.MAX_SAFE_INTEGER ? length : undefined;
}

function parseRepeatedLength(value: string): number {
  const [first = '', ...others] = membersOf(value);
  if (others.some((other) => other !== first)) throw malformed(`The Content-Length values differ: ${show(value)}`);
  const length = parseLength(first);
  if (length === undefined) throw malformed(`Content-Length is not a valid length: ${show(value)}`);
  return length;
}

function isHopByHop(name: string): boolean {
  return HOP_BY_HOP_LENGTHS[name.length] === 1 && HOP_BY_HOP.some((hop) => isNamed(name, hop));
}

function keyOf(name: unknown): string {
  if (typeof name !== 'string') throw mustBe('A header name', 'a string', name);
  return name.toLowerCase();
}

function checkedValue(name: string, value: unknown): string {
  if (typeof value === 'number' && Number.isFinite(value)) return String(value);
  if (typeof value !== 'string') throw mustBe(`Header "${name}"`, 'a string or a number', value);
  if (isFieldText(value)) return value;
  throw typeError(`Header "${name}" must not hold CR, LF, NUL, another control character or one above U+00FF`);
}

/**
 * Header or trailer fields, in order, with their spelling and repeats. Names match in any letter case. Each
 * character of a value is one byte on the wire. Adding a field that could not be sent throws a `TypeError`.
 */
export class HttpHeaders implements Iterable<[string, string]> {
  /** Names and values in turn, all of them checked. */
  private fields: string[] = [];
  /** If true, the fields are all ASCII. False says nothing, and is always safe. */
  private ascii = true;

  constructor(init?: HeadersInit) {
    if (init === undefined) return;
    headersRule(init, 'The headers');
    if (init instanceof HttpHeaders) {
      this.fields = init.fields.slice();
      this.ascii = init.ascii;
    } else if (Symbol.iterator in init) {
      for (const pair of init as Iterable<unknown>) {
        if (!Array.isArray(pair) || pair.length !== 2) throw mustBe('A header', 'a pair of name and value', pair);
        this.append(pair[0] as string, pair[1] as HeaderValue);
      }
    } else {
      for (const name of Object.keys(init)) this.append(name, init[name]);
    }
  }

  /** @internal Takes names and values in turn that the parser has checked. */
  static received(fields: string[], ascii: boolean): HttpHeaders {
    const headers = new HttpHeaders();
    headers.fields = fields;
    headers.ascii = ascii;
    return headers;
  }

  /** The number of fields, counting repeats. */
  get size(): number {
    return this.fields.length / 2;
  }

  /** Content-Length. Throws `ERR_HTTP_MALFORMED` if it is not a number, or is repeated with another. */
  get contentLength(): number | undefined {
    const value = this.joined('content-length');
    if (value === undefined) return undefined;
    return parseLength(value) ?? parseRepeatedLength(value);
  }

  /** The content codings, in the order in which they were applied. */
  get contentCodings(): string[] {
    return this.list('content-encoding');
  }

  /** The transfer codings, in the order in which they were applied. */
  get transferCodings(): string[] {
    return this.list('transfer-encoding');
  }

  /** Content-Type without its parameters, in lower case. */
  get mediaType(): string | undefined {
    return parseMediaType(this.getAll('content-type').at(-1))?.essence;
  }

  /** The `charset` of Content-Type, in lower case. */
  get charset(): string | undefined {
    return this.typeParameter('charset')?.toLowerCase();
  }

  /** The `boundary` of Content-Type. */
  get boundary(): string | undefined {
    return this.typeParameter('boundary');
  }

  has(name: string): boolean {
    return this.get(name) !== undefined;
  }

  /** The field's values joined by `, `. Use `getAll` for Set-Cookie. */
  get(name: string): string | undefined {
    return this.joined(keyOf(name));
  }

  getAll(name: string): string[] {
    const key = keyOf(name);
    return this.fields.filter((_value, at) => at % 2 === 1 && isNamed(this.fields[at - 1] as string, key));
  }

  /** The members of a comma-separated field of tokens, such as Connection, in lower case. */
  list(name: string): string[] {
    const value = this.get(name);
    return value === undefined ? [] : membersOf(value).filter((member) => member !== '');
  }

  append(name: string, value: HeaderValue): this {
    if (typeof name !== 'string' || !isToken(name)) throw mustBe('A header name', 'a token', name);
    const single = Number.isFinite(value) ? String(value) : value;
    if (typeof single === 'string' && isPrintable(single)) {
      this.fields.push(name, single);
    } else if (value !== undefined) {
      for (const text of [value].flat().map((item) => checkedValue(name, item))) {
        this.fields.push(name, text);
        this.ascii &&= isPrintable(text);
      }
    }
    return this;
  }

  /** Replaces all fields of that name, in the place of the first. */
  set(name: string, value: HeaderValue): this {
    const added = new HttpHeaders().append(name, value);
    const key = keyOf(name);
    const first = this.fields.findIndex((field, at) => at % 2 === 0 && isNamed(field, key));
    this.delete(name);
    this.fields.splice(first < 0 ? this.fields.length : first, 0, ...added.fields);
    this.ascii &&= added.ascii;
    return this;
  }

  /** Removes all fields of that name. */
  delete(name: string): this {
    const key = keyOf(name);
    this.fields = this.without((field) => isNamed(field, key)).fields;
    return this;
  }

  /** A copy for a proxy to pass on: without the fields that concern one connection, or that Connection names. */
  endToEnd(): HttpHeaders {
    return this.without(this.hopByHop());
  }

  *[Symbol.iterator](): IterableIterator<[string, string]> {
    for (let at = 0; at < this.fields.length; at += 2) yield [this.fields[at] as string, this.fields[at + 1] as string];
  }

  toJSON(): [string, string][] {
    return [...this];
  }

  /** @internal */
  [inspect.custom](): string {
    return `HttpHeaders ${inspect(this.toJSON())}`;
  }

  /** @internal `get`, for a name that is in lower case already. */
  joined(key: string): string | undefined {
    const { fields } = this;
    let value: string | undefined;
    for (let at = 0; at < fields.length; at += 2) {
      if (!isNamed(fields[at] as string, key)) continue;
      value = value === undefined ? fields[at + 1] : `${value}, ${fields[at + 1] as string}`;
    }
    return value;
  }

  /** @internal The field lines and the empty line after them. */
  serialize(): string {
    const { fields } = this;
    let text = '';
    for (let at = 0; at < fields.length; at += 2) {
      text += (fields[at] as string) + ': ' + (fields[at + 1] as string) + '\r\n';
    }
    return text + '\r\n';
  }

  /** @internal `startLine`, which is ASCII, and the fields, ready to be written. */
  encode(startLine: string): string | Buffer {
    const head = startLine + this.serialize();
    return this.ascii ? head : headData(head);
  }

  /** @internal `append`, for a field that is known to be valid and ASCII. */
  add(name: string, value: string): void {
    this.fields.push(name, value);
  }

  /** @internal Tells the names of the fields that `endToEnd` leaves out. */
  hopByHop(): (name: string) => boolean {
    const connection = this.joined('connection');
    if (connection === undefined || connection === 'keep-alive') return isHopByHop;
    const named = new Set(membersOf(connection));
    return (name) => isHopByHop(name) || named.has(name.toLowerCase());
  }

  /** @internal A copy without the fields whose names match. A `host`, which is valid, becomes its first field. */
  without(matches: (name: string) => boolean, host?: string): HttpHeaders {
    const { fields } = this;
    const copy = new HttpHeaders();
    if (host !== undefined) copy.add('Host', host);
    copy.ascii = this.ascii;
    for (let at = 0; at < fields.length; at += 2) {
      if (!matches(fields[at] as string)) copy.fields.push(fields[at] as string, fields[at + 1] as string);
    }
    return copy;
  }

  private typeParameter(name: string): string | undefined {
    return parseMediaType(this.getAll('content-type').at(-1))?.params.get(name) ?? undefined;
  }
}
