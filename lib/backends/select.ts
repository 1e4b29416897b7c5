import type { Backend } from './backend';
import { openNativeBackend } from './native';

let selected: Backend | undefined;

/** The back end of this thread, chosen on first use. Throws `ERR_NO_NATIVE_SOCKETS` if there is none. */
export function selectBackend(): Backend {
  return (selected ??= openNativeBackend());
}

export function selectedBackend(): Backend | undefined {
  return selected;
}
