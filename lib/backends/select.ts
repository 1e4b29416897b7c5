import { unsupportedBecause } from '../addon/binary';
import { rangeError } from '../errors';
import type { Backend } from './backend';
import { openNativeBackend } from './native';
import { openNetBackend } from './net/backend';

let selected: Backend | undefined;

function open(wanted: string = ''): Backend {
  if (wanted === 'native') return openNativeBackend();
  if (wanted !== 'node' && wanted !== '') {
    throw rangeError(`BUFDUPLEX_BACKEND must be "native" or "node", not "${wanted}"`);
  }
  if (wanted === 'node' || unsupportedBecause() !== undefined) return openNetBackend();
  try {
    return openNativeBackend();
  } catch (error) {
    process.emitWarning((error as Error).message, {
      code: 'BUFDUPLEX_NO_ADDON',
      detail: 'Until then sockets run over node:net. Set BUFDUPLEX_BACKEND=node to choose that without this warning.',
    });
    return openNetBackend();
  }
}

/** The back end of this thread, chosen on first use. Throws as `backend` does. */
export function selectBackend(): Backend {
  return (selected ??= open(process.env.BUFDUPLEX_BACKEND));
}

export function selectedBackend(): Backend | undefined {
  return selected;
}

/**
 * What sockets run on: the addon where it loads, and otherwise node:net. The environment variable `BUFDUPLEX_BACKEND`
 * forces one. Throws `ERR_NO_NATIVE_SOCKETS` if that says `native` and the addon cannot run, and a `RangeError` if it
 * names neither.
 */
export function backend(): 'native' | 'node' {
  return selectBackend().name;
}
