import { createHash } from 'node:crypto';

/** What a client keeps in order to resume. */
export interface SavedSession {
  /** In the implementation's own form. */
  readonly state: Buffer;
  /** The server's, as DER. */
  readonly certificate: Buffer;
  readonly authorized: boolean;
}

const HEADER_SIZE = 5;
const DIGEST_SIZE = 32;

function digestOf(body: Buffer, scope: string): Buffer {
  return createHash('sha256').update(body).update(scope).digest();
}

/** Resuming skips the checks of the certificate, so a session is good only within the `scope` that they were made in. */
export function packSession({ state, certificate, authorized }: SavedSession, scope: string): Buffer {
  const header = Buffer.alloc(HEADER_SIZE);
  header.writeUInt32BE(state.length, header.writeUInt8(Number(authorized)));
  const body = Buffer.concat([header, state, certificate]);
  return Buffer.concat([body, digestOf(body, scope)]);
}

/** Undefined for a session of another scope, or for anything else that `packSession` did not make. */
export function unpackSession(packed: Buffer, scope: string): SavedSession | undefined {
  const body = packed.subarray(0, -DIGEST_SIZE);
  if (body.length < HEADER_SIZE || !digestOf(body, scope).equals(packed.subarray(-DIGEST_SIZE))) return undefined;
  const end = HEADER_SIZE + body.readUInt32BE(1);
  return { state: body.subarray(HEADER_SIZE, end), certificate: body.subarray(end), authorized: body[0] === 1 };
}
