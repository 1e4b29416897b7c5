import { isIPv4, isIPv6, SocketAddress } from 'node:net';

const HOST_NAME = /^[\w-]{1,63}(?:\.[\w-]{1,63})*$/;
const MAX_HOST_NAME = 253;

/** An IPv6 address with no zone, which means nothing on another machine and may hold any text. */
export function isPlainIPv6(text: string): boolean {
  return !text.includes('%') && isIPv6(text);
}

/** A peer's bytes as a host name in lower case with no final dot, if they are safe to log and to look up. */
export function hostNameOf(bytes: Buffer): string | undefined {
  const name = bytes.toString('latin1').replace(/\.$/, '');
  return name.length <= MAX_HOST_NAME && (HOST_NAME.test(name) || isPlainIPv6(name)) ? name.toLowerCase() : undefined;
}

/** The spelling that a socket gives for the same address. */
export function canonicalIPv6(address: string): string {
  return new SocketAddress({ address, family: 'ipv6' }).address;
}

/** `bytes` are 4 or 16. */
export function ipFromBytes(bytes: Buffer): string {
  return bytes.length === 4 ? bytes.join('.') : canonicalIPv6(bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:'));
}

/** `address` is a valid one with no zone. */
export function ipToBytes(address: string): Buffer {
  if (isIPv4(address)) return Buffer.from(address.split('.').map(Number));
  const groupToHex = (group: string): string =>
    group.includes('.') ? ipToBytes(group).toString('hex') : group.padStart(4, '0');
  const [head = '', tail = ''] = address.split('::').map((groups) => groups.split(':').map(groupToHex).join(''));
  return Buffer.from(head.padEnd(32 - tail.length, '0') + tail, 'hex');
}
