import { MIMEType } from 'node:util';

const TAB = 0x09;
const SPACE = 0x20;
const DELETE = 0x7f;

/** The source of a pattern for RFC 9110's `token`. */
export const TOKEN = "[!#$%&'*+.^_`|~0-9A-Za-z-]+";

const IN_TOKEN = Uint8Array.from({ length: 128 }, (_none, code) =>
  Number(RegExp(TOKEN).test(String.fromCharCode(code))),
);
const NOT_FIELD_TEXT = /[^\t\x20-\x7e\x80-\xff]/;
const HOST_NAME = "(?:\\[[\\w:.%~-]+\\]|[\\w.~%!$&'()*+,;=-]+)";
const HOST = new RegExp(`^(?:${HOST_NAME}(?::\\d*)?)?$`);
const AUTHORITY_FORM = new RegExp(`^${HOST_NAME}:\\d+$`);
const ABSOLUTE_FORM = /^[a-z][a-z\d+.-]*:\/\/([^/?#]+)/i;

// On the short strings of a head, these loops cost less than entering a regular expression.

export function isToken(text: string): boolean {
  for (let at = 0; at < text.length; at++) if (IN_TOKEN[text.charCodeAt(at)] !== 1) return false;
  return text.length > 0;
}

/** Whether `text` is printable ASCII from `lowest` up. */
export function isPrintable(text: string, lowest: number = SPACE): boolean {
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code < lowest || code >= DELETE) return false;
  }
  return true;
}

/** Whether `text` can be a field's value or a reason phrase, at one byte for each character. */
export function isFieldText(text: string): boolean {
  return !NOT_FIELD_TEXT.test(text);
}

export function isHost(text: string): boolean {
  return HOST.test(text);
}

/** The host and port that a target names, if it is in absolute form or the method is CONNECT. */
export function authorityOf(method: string, target: string): string | undefined {
  return method === 'CONNECT' ? target : ABSOLUTE_FORM.exec(target)?.[1];
}

/** The path and query of a target, or `*`. */
export function pathOf(target: string): string {
  if (target[0] === '/' || target === '*') return target;
  const rest = target.replace(ABSOLUTE_FORM, '');
  return rest[0] === '/' ? rest : `/${rest}`;
}

/** Whether `target` has one of the forms that RFC 9112 section 3.2 allows for `method`. */
export function isTarget(method: string, target: string): boolean {
  if (!isPrintable(target, SPACE + 1)) return false;
  if (method === 'CONNECT') return AUTHORITY_FORM.test(target);
  if (target[0] === '/') return true;
  if (target === '*') return method === 'OPTIONS';
  const authority = authorityOf(method, target);
  return authority !== undefined && isHost(authority);
}

function isBlank(code: number): boolean {
  return code === SPACE || code === TAB;
}

/** `text[start..end)` without spaces and tabs at its ends. `String.trim` would also take the byte 0xA0. */
export function trimmed(text: string, start: number = 0, end: number = text.length): string {
  let from = start;
  let to = end;
  while (from < to && isBlank(text.charCodeAt(from))) from++;
  while (to > from && isBlank(text.charCodeAt(to - 1))) to--;
  return text.slice(from, to);
}

/** The members of a comma-separated list, in lower case, empty ones included. */
export function membersOf(list: string): string[] {
  if (!list.includes(',')) return [trimmed(list).toLowerCase()];
  return list.split(',').map((member) => trimmed(member).toLowerCase());
}

/** Strings are written as UTF-8, but each character of a head stands for one byte. */
export function headData(head: string): string | Buffer {
  return Buffer.byteLength(head) === head.length ? head : Buffer.from(head, 'latin1');
}

/** A media type with its parameters; undefined if `value` is none. */
export function parseMediaType(value: string | undefined): MIMEType | undefined {
  if (value === undefined) return undefined;
  try {
    return new MIMEType(value);
  } catch {
    return undefined;
  }
}
