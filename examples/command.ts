// What the example servers share: flags, errors and signals.
import { readFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { parseArgs } from 'node:util';

import type { Address } from 'bufduplex';

/** Every value given for each flag, in order. */
export type Flags<Name extends string> = Partial<Record<Name, string[]>>;

export class UsageError extends Error {}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function showAddress({ host, port, path }: Address): string {
  return path ?? (isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`);
}

/** Takes `PORT`, `HOST:PORT`, `[IPV6]:PORT` or a path with a slash in it. */
export function parseAddress(flag: string, text: string | undefined, lowestPort: 0 | 1): Address {
  if (text === undefined) throw new UsageError(`--${flag} is required`);
  if (text.includes('/') && !text.includes('://')) return { path: text };
  const [, bracketed, name, digits] = /^(?:\[(.+)\]:|([\w.-]+):)?(\d+)$/.exec(text) ?? [];
  if (digits === undefined || (bracketed !== undefined && !isIPv6(bracketed))) {
    throw new UsageError(`--${flag} must be PORT, HOST:PORT, [IPV6]:PORT or a path, not "${text}"`);
  }
  const port = Number(digits);
  if (port < lowestPort || port > 65535) {
    throw new UsageError(`The port of --${flag} must be from ${lowestPort} to 65535, not ${digits}`);
  }
  return { host: bracketed ?? name ?? '127.0.0.1', port };
}

export function parseInteger(flag: string, text: string, min: number, max: number = 2 ** 31 - 1): number {
  if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
  throw new UsageError(`--${flag} must be a whole number from ${min} to ${max}, not "${text}"`);
}

export interface Identity {
  key: string;
  cert: string;
}

/** What the files of `--key` and `--cert` hold now, if those flags were given. */
export function readIdentity(flags: Flags<'key' | 'cert'>): Identity | undefined {
  const [key, cert] = [flags.key?.at(-1), flags.cert?.at(-1)];
  if (key === undefined && cert === undefined) return undefined;
  if (key === undefined || cert === undefined) throw new UsageError('--key and --cert go together');
  return { key: readFileSync(key, 'utf8'), cert: readFileSync(cert, 'utf8') };
}

/** Calls `stop` on each SIGTERM or SIGINT: with `grace` the first time, and with 0 after that. */
export function onStopSignal(grace: number, stop: (grace: number) => void): void {
  let signals = 0;
  for (const name of ['SIGTERM', 'SIGINT']) process.on(name, () => stop(signals++ === 0 ? grace : 0));
}

function parseFlags(names: readonly string[]): Record<string, unknown> {
  const options = Object.fromEntries(names.map((name) => [name, { type: 'string', multiple: true } as const]));
  try {
    return parseArgs({ options: { ...options, help: { type: 'boolean', short: 'h' } } }).values;
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

/** Runs `main` with the command line. The exit code is 2 for a bad command line and 1 for any other failure. */
export async function runCommand<Name extends string>(
  usage: string,
  names: readonly Name[],
  main: (flags: Flags<Name>) => Promise<void>,
): Promise<void> {
  try {
    const flags = parseFlags(names);
    if (flags.help === true) console.log(usage);
    else await main(flags as Flags<Name>);
  } catch (error) {
    console.error(error instanceof UsageError ? `${error.message}\nRun with --help for usage.` : messageOf(error));
    process.exitCode = error instanceof UsageError ? 2 : 1;
  }
}
