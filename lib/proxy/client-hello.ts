// RFC 8446, sections 4.1.2 and 5.1. Server names are in RFC 6066, and ALPN is in RFC 7301.
import { hostNameOf } from './names';
import { Fields, mayStartWith, peerError } from './parsing';

/** What a TLS client asks for, before anything is encrypted. */
export interface ClientHello {
  /** The name of the server (SNI), in lower case. It holds only the characters of a host name or an IP address. */
  servername: string | undefined;
  /** The protocols on offer, the client's favourite first. Those that are not printable ASCII are left out. */
  alpnProtocols: string[];
}

/** The type of a handshake record, and the major version that all of TLS shares. */
const RECORD_START = Uint8Array.of(22, 3);
const RECORD_HEADER = 5;
const MAX_FRAGMENT = 2 ** 14;
const MESSAGE_HEADER = 4;
const CLIENT_HELLO = 1;
const SERVER_NAME = 0;
const HOST_NAME = 0;
const ALPN = 16;

function invalid(why: string): Error {
  return peerError('ERR_INVALID_CLIENT_HELLO', `The TLS ClientHello is invalid: ${why}`);
}

/** The first `size` bytes that the records carry, or else the least input that could hold them. */
function joinRecords(input: Buffer, size: number): Buffer | number {
  const fragments: Buffer[] = [];
  for (let at = 0, missing = size; missing > 0;) {
    if (!mayStartWith(input, RECORD_START, at)) throw invalid('a record of another kind interrupts it');
    const start = at + RECORD_HEADER;
    // Asking for all that is missing keeps the tries few, however small the records are.
    if (input.length < start) return start + missing;
    const length = input.readUInt16BE(start - 2);
    if (length === 0 || length > MAX_FRAGMENT) throw invalid(`it has a record of ${length} bytes`);
    at = start + Math.min(length, missing);
    if (input.length < at) return start + missing;
    fragments.push(input.subarray(start, at));
    missing -= at - start;
  }
  return Buffer.concat(fragments);
}

function servernameOf(extension: Fields): string | undefined {
  let servername: string | undefined;
  for (const names = extension.list(2, 'the server names'); !names.isEmpty;) {
    const type = names.integer(1, 'a server name');
    const name = names.sized(2, 'a server name');
    if (type !== HOST_NAME) continue;
    if (servername !== undefined) throw invalid('it names two servers');
    servername = hostNameOf(name);
    if (servername === undefined) throw invalid('its server name is not a host name');
  }
  return servername;
}

function protocolsOf(extension: Fields): string[] {
  const protocols: string[] = [];
  for (const names = extension.list(2, 'the ALPN protocols'); !names.isEmpty;) {
    protocols.push(names.sized(1, 'an ALPN protocol').toString('latin1'));
  }
  // Clients offer reserved binary values on purpose (RFC 8701), so these are no error.
  return protocols.filter((name) => /^[ -~]+$/.test(name));
}

function parseBody(body: Fields): ClientHello {
  body.take(34, 'the version and the random');
  body.sized(1, 'the session ID');
  body.sized(2, 'the cipher suites');
  body.sized(1, 'the compression methods');
  const hello: ClientHello = { servername: undefined, alpnProtocols: [] };
  // Before TLS 1.3, extensions are optional.
  if (body.isEmpty) return hello;
  const seen = new Set<number>();
  for (const extensions = body.list(2, 'the extensions'); !extensions.isEmpty;) {
    const type = extensions.integer(2, 'an extension');
    const extension = new Fields(extensions.sized(2, 'an extension'), invalid);
    // A router and the server behind it might each believe a different one.
    if (seen.has(type)) throw invalid(`it has extension ${type} twice`);
    seen.add(type);
    if (type === SERVER_NAME) hello.servername = servernameOf(extension);
    else if (type === ALPN) hello.alpnProtocols = protocolsOf(extension);
  }
  return hello;
}

/** A `Parser`, which gives null for input that is not TLS. No input at all is not TLS either. */
export function parseClientHello(input: Buffer): ClientHello | null | number {
  if (input.length === 0 || !mayStartWith(input, RECORD_START)) return null;
  if (input.length < RECORD_START.length) return RECORD_START.length;
  const header = joinRecords(input, MESSAGE_HEADER);
  if (typeof header === 'number') return header;
  if (header[0] !== CLIENT_HELLO) throw invalid(`the handshake starts with a message of type ${header.readUInt8()}`);
  const message = joinRecords(input, MESSAGE_HEADER + header.readUIntBE(1, 3));
  return typeof message === 'number' ? message : parseBody(new Fields(message.subarray(MESSAGE_HEADER), invalid));
}
