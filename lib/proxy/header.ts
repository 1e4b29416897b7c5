// HAProxy's "The PROXY protocol, Versions 1 & 2", sections 2.1 and 2.2.
import { isIPv4 } from 'node:net';

import type { Address } from '../errors';
import { crc32c } from './crc32c';
import { canonicalIPv6, hostNameOf, ipFromBytes, isPlainIPv6 } from './names';
import { Fields, mayStartWith, peerError } from './parsing';

/** The PROXY protocol header with which a connection began. */
export interface ProxyHeader {
  version: 1 | 2;
  /** The client's address; `undefined` if the header names none, as in a health check. */
  source: Address | undefined;
  /** The address that the client connected to; `undefined` along with `source`. */
  destination: Address | undefined;
  /** The server name that the client asked for, in lower case, if the header has one and it is a host name. */
  authority: string | undefined;
  /** The type-length-value fields of version 2, in order. Their bytes are unchecked. */
  tlvs: { type: number; value: Buffer }[];
  /** The address of the balancer, which sent the header. */
  peer: Address;
}

/** A header, and the bytes that it took. */
export type ParsedHeader = Omit<ProxyHeader, 'peer'> & { length: number };

type Addresses = Pick<ProxyHeader, 'source' | 'destination'>;

const V1_SIGNATURE = Buffer.from('PROXY ');
const MAX_LINE = 107;

export const V2_SIGNATURE: Buffer = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_START = 16;
export const MAX_HEADER: number = V2_START + 0xffff;
/** The version and the command share a byte, as do the family and the protocol. */
export const Command = { LOCAL: 0x20, PROXY: 0x21 } as const;
export const Family = { UNSPEC: 0x00, INET: 0x10, INET6: 0x20, UNIX: 0x30 } as const;
export const Protocol = { UNSPEC: 0, STREAM: 1, DGRAM: 2 } as const;
export const PATH_SIZE = 108;
const AUTHORITY = 0x02;
const CRC32C = 0x03;

const NO_ADDRESSES: Addresses = { source: undefined, destination: undefined };

function invalid(why: string): Error {
  return peerError('ERR_INVALID_PROXY_HEADER', `The PROXY protocol header is invalid: ${why}`);
}

function textAddress(family: string, host: string, port: string): Address {
  if (!(family === 'TCP4' ? isIPv4(host) : isPlainIPv6(host))) throw invalid(`an address does not fit ${family}`);
  if (!/^(?:0|[1-9]\d*)$/.test(port) || Number(port) > 65_535) throw invalid('a port is not a number up to 65535');
  return { host: family === 'TCP4' ? host : canonicalIPv6(host), port: Number(port) };
}

function textAddresses(line: string): Addresses {
  const [, family = '', ...fields] = line.split(' ');
  if (family === 'UNKNOWN') return NO_ADDRESSES;
  if (family !== 'TCP4' && family !== 'TCP6') throw invalid('its protocol is not TCP4, TCP6 or UNKNOWN');
  if (fields.length !== 4) throw invalid('it does not have two addresses and two ports');
  const [from, to, fromPort, toPort] = fields as [string, string, string, string];
  return { source: textAddress(family, from, fromPort), destination: textAddress(family, to, toPort) };
}

function parseVersion1(input: Buffer): ParsedHeader | number {
  const text = input.toString('latin1', 0, MAX_LINE);
  const end = text.indexOf('\n');
  if (end < 0 && text.length < MAX_LINE) return text.length + 1;
  if (text[end - 1] !== '\r') throw invalid(`its line does not end with CRLF within ${MAX_LINE} bytes`);
  return { version: 1, ...textAddresses(text.slice(0, end - 1)), authority: undefined, tlvs: [], length: end + 1 };
}

function unixAddress(field: Buffer): Address {
  // An abstract name starts with NUL, and so does the empty name of a client that bound none.
  const end = field.indexOf(0, 1);
  const path = field.toString('utf8', 0, end < 0 ? PATH_SIZE : end);
  if (!/^\0?[^\p{Cc}\p{Cf}\p{Zl}\p{Zp}]*$/u.test(path)) throw invalid('a path has control characters');
  return { path: path === '\0' ? '' : path };
}

function binaryAddresses(family: number, body: Fields): Addresses {
  const size = family === Family.UNIX ? PATH_SIZE : family === Family.INET ? 4 : 16;
  const [from, to] = [body.take(size, 'the addresses'), body.take(size, 'the addresses')];
  if (family === Family.UNIX) return { source: unixAddress(from), destination: unixAddress(to) };
  return {
    source: { host: ipFromBytes(from), port: body.integer(2, 'the ports') },
    destination: { host: ipFromBytes(to), port: body.integer(2, 'the ports') },
  };
}

/** `field` is a view of `header`. */
function verifyChecksum(header: Buffer, field: Buffer): void {
  if (field.length !== 4) throw invalid('its checksum is not 4 bytes long');
  const claimed = field.readUInt32BE();
  field.fill(0);
  if (crc32c(header) !== claimed) throw invalid('its checksum does not match');
  field.writeUInt32BE(claimed);
}

function parseVersion2(input: Buffer): ParsedHeader | number {
  if (input.length < V2_START) return V2_START;
  const command = input.readUInt8(12);
  if (command !== Command.LOCAL && command !== Command.PROXY) throw invalid('its version or command is unknown');
  const length = V2_START + input.readUInt16BE(14);
  if (input.length < length) return length;
  const parsed: ParsedHeader = { version: 2, ...NO_ADDRESSES, authority: undefined, tlvs: [], length };
  if (command === Command.LOCAL) return parsed;

  const family = input.readUInt8(13) & 0xf0;
  const protocol = input.readUInt8(13) & 0x0f;
  if (family > Family.UNIX || protocol > Protocol.DGRAM) throw invalid('its address family or protocol is unknown');
  // Nothing says where addresses of an unknown kind end, so no field can be found after them.
  if (family === Family.UNSPEC || protocol === Protocol.UNSPEC) return parsed;

  const header = Buffer.from(input.subarray(0, length));
  const body = new Fields(header.subarray(V2_START), invalid);
  Object.assign(parsed, binaryAddresses(family, body));
  while (!body.isEmpty) parsed.tlvs.push({ type: body.integer(1, 'a TLV'), value: body.sized(2, 'a TLV') });
  const [checksum, authority] = [CRC32C, AUTHORITY].map((type) => parsed.tlvs.find((tlv) => tlv.type === type)?.value);
  if (checksum !== undefined) verifyChecksum(header, checksum);
  if (authority !== undefined) parsed.authority = hostNameOf(authority);
  return parsed;
}

/** A `Parser`, which throws `ERR_INVALID_PROXY_HEADER` at the first byte that no signature has. */
export function parseProxyHeader(input: Buffer): ParsedHeader | number {
  if (mayStartWith(input, V1_SIGNATURE)) return parseVersion1(input);
  if (!mayStartWith(input, V2_SIGNATURE)) throw invalid('the connection does not begin with one');
  return input.length < V2_SIGNATURE.length ? input.length + 1 : parseVersion2(input);
}
