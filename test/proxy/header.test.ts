import { isIP, SocketAddress } from 'node:net';

import fc from 'fast-check';

import { crc32c } from '../../lib/proxy/crc32c';
import { MAX_HEADER, parseProxyHeader } from '../../lib/proxy/header';
import { formatProxyHeader } from '../../lib/proxy/send-header';
import { TrustedPeers } from '../../lib/proxy/trusted';
import { binary, firstMisjudgedPrefix, join, mutated, outcomeOf, tlv, version2 } from './support';

const INET = Buffer.from([192, 0, 2, 1, 198, 51, 100, 2, 0xdc, 0x04, 1, 187]);
const client = { source: { host: '192.0.2.1', port: 56_324 }, destination: { host: '198.51.100.2', port: 443 } };
const nobody = { source: undefined, destination: undefined };
const path = (text) => Buffer.concat([Buffer.from(text)], 108);

function withChecksum(header) {
  const signed = join(header, tlv(3, [0, 0, 0, 0]));
  signed.writeUInt16BE(signed.length - 16, 14);
  signed.writeUInt32BE(crc32c(signed), signed.length - 4);
  return signed;
}

test('the checksum has the check value of CRC-32C', () => {
  expect(crc32c(Buffer.from('123456789'))).toBe(0xe3069283);
});

test.each([
  ['TCP4', 'PROXY TCP4 192.0.2.1 198.51.100.2 56324 443\r\n', { version: 1, ...client }],
  [
    'TCP6',
    'PROXY TCP6 2001:0DB8:0:0:0:0:0:1 ::ffff:1.2.3.4 0 65535\r\n',
    { source: { host: '2001:db8::1', port: 0 }, destination: { host: '::ffff:1.2.3.4', port: 65_535 } },
  ],
  ['UNKNOWN', 'PROXY UNKNOWN\r\n', nobody],
  ['the longest line', `${'PROXY UNKNOWN '.padEnd(105, 'f')}\r\n`, nobody],
  ['INET', version2(0x21, 0x11, INET), { version: 2, ...client, tlvs: [] }],
  ['LOCAL', version2(0x20, 0), nobody],
  ['LOCAL, whose body is ignored', version2(0x20, 0xff, INET, [1]), nobody],
  ['UNSPEC', version2(0x21, 0, [1, 2]), nobody],
  [
    'UNIX',
    version2(0x21, 0x31, path(''), path('\0abstract')),
    { source: { path: '' }, destination: { path: '\0abstract' } },
  ],
  ['an authority', withChecksum(version2(0x21, 0x11, INET, tlv(2, 'A.Example'))), { authority: 'a.example' }],
  ['an authority that is no name', version2(0x21, 0x11, INET, tlv(2, 'a\nb')), { authority: undefined }],
  ['the longest header', version2(0x21, 0x11, INET, tlv(4, Buffer.alloc(65_520))), { length: MAX_HEADER }],
])('%s is read, and what follows it is not', (_, header, expected) => {
  expect(parseProxyHeader(join(header, 'data\r\n'))).toMatchObject({ length: header.length, ...expected });
});

test.each([
  ['G', 'does not begin with one'],
  ['proxy ', 'does not begin with one'],
  ['\r\n\r\nGET', 'does not begin with one'],
  ['PROXY UNKNOWN\n', 'CRLF'],
  [`${'PROXY UNKNOWN '.padEnd(106, 'f')}\r\n`, 'CRLF within 107'],
  ['PROXY UDP4 1.1.1.1 1.1.1.1 1 1\r\n', 'protocol is not'],
  ['PROXY TCP4 1.1.1.1  1.1.1.1 1 1\r\n', 'two addresses'],
  ['PROXY TCP4 01.1.1.1 1.1.1.1 1 1\r\n', 'does not fit TCP4'],
  ['PROXY TCP4 ::1 ::1 1 1\r\n', 'does not fit TCP4'],
  ['PROXY TCP6 ::1 1.1.1.1 1 1\r\n', 'does not fit TCP6'],
  ['PROXY TCP6 fe80::1%text ::1 1 1\r\n', 'does not fit TCP6'],
  ['PROXY TCP4 1.1.1.1 1.1.1.1 01 1\r\n', 'port'],
  ['PROXY TCP4 1.1.1.1 1.1.1.1 1 65536\r\n', 'port'],
  [version2(0x31, 0x11, INET), 'version or command'],
  [version2(0x22, 0x11, INET), 'version or command'],
  [version2(0x21, 0x41, INET), 'family or protocol'],
  [version2(0x21, 0x13, INET), 'family or protocol'],
  [version2(0x21, 0x21, INET), 'no room for the addresses'],
  [version2(0x21, 0x11, INET, [4, 0, 2, 0]), 'no room for a TLV'],
  [version2(0x21, 0x11, INET, tlv(3, [1, 2, 3, 4])), 'checksum does not match'],
  [version2(0x21, 0x11, INET, tlv(3, [1])), 'not 4 bytes'],
  [version2(0x21, 0x31, path('/a\nb'), path('/c')), 'control characters'],
])('bad header %# is refused', (header, why) => {
  expect(() => parseProxyHeader(Buffer.from(header))).toThrow(why);
});

const port = fc.nat(65_535);
const ipV6 = fc.ipV6().filter((host) => isIP(host) === 6);
const pairOf = (address) => fc.record({ source: address, destination: address }, { noNullPrototype: true });
const version = fc.constantFrom(1, 2);
const withVersion = (pairs, versions) => fc.tuple(pairs, versions).map(([pair, version]) => ({ ...pair, version }));
const ipOptions = withVersion(
  fc.oneof(pairOf(fc.record({ host: fc.ipV4(), port })), pairOf(fc.record({ host: ipV6, port }))),
  version,
);
const options = fc.oneof(
  { arbitrary: ipOptions, weight: 4 },
  withVersion(pairOf(fc.record({ path: fc.string({ minLength: 1, maxLength: 108, size: 'max' }) })), fc.constant(2)),
  withVersion(fc.constant(nobody), version),
);
const tlvs = fc.array(fc.record({ type: fc.integer({ min: 4, max: 255 }), value: binary(0, 40) }), { maxLength: 4 });
const signed = (fields) => withChecksum(version2(0x21, 0x11, INET, ...fields.map((f) => tlv(f.type, f.value))));

function canonical(address) {
  if (isIP(address?.host) !== 6) return address;
  return { ...address, host: new SocketAddress({ address: address.host, family: 'ipv6' }).address };
}

test('what is sent is read back, and each prefix of it asks for more', () => {
  const property = fc.property(options, binary(0, 9), ({ source, destination, version }, data) => {
    const header = formatProxyHeader({ source, destination, version });
    const expected = { source: canonical(source), destination: canonical(destination), version, length: header.length };
    expect(parseProxyHeader(join(header, data))).toMatchObject(expected);
    expect(firstMisjudgedPrefix(parseProxyHeader, header)).toBeUndefined();
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('TLVs outlive the input, and the checksum catches a change to any of their bytes', () => {
  const property = fc.property(tlvs, fc.nat(), fc.integer({ min: 1, max: 255 }), (fields, at, flip) => {
    const header = signed(fields);
    expect(firstMisjudgedPrefix(parseProxyHeader, header)).toBeUndefined();
    const parsed = parseProxyHeader(header);
    expect(header).toEqual(signed(fields));
    header[16 + (at % INET.length)] ^= flip;
    expect(() => parseProxyHeader(header)).toThrow('checksum does not match');
    header.fill(0);
    expect(parsed.tlvs).toEqual([...fields, { type: 3, value: signed(fields).subarray(-4) }]);
  });
  fc.assert(property, { seed: 2, numRuns: 100 });
});

test('a mutated header gives checked values, a bounded need or a clear error', () => {
  const kinds = new Set();
  const property = fc.property(mutated(fc.oneof(options.map(formatProxyHeader), tlvs.map(signed))), (input) => {
    const outcome = outcomeOf(parseProxyHeader, input);
    kinds.add(typeof outcome);
    if (typeof outcome === 'number') return outcome > input.length && outcome <= MAX_HEADER;
    if (outcome.version === undefined) return outcome === 'ERR_INVALID_PROXY_HEADER';
    const isSound = (at) => !at || (at.host ? isIP(at.host) > 0 && at.port < 65_536 : !/.\p{Cc}/su.test(at.path));
    return outcome.length <= input.length && isSound(outcome.source) && isSound(outcome.destination);
  });
  fc.assert(property, { seed: 3, numRuns: 3000 });
  expect(kinds.size).toBe(3);
});

test('mixed families are sent as IPv6, without a zone, and an unnamed Unix client as none', () => {
  const mixed = { source: { host: '1.2.3.4', port: 1 }, destination: { host: 'fe80::1%eth0', port: 2 }, version: 1 };
  expect(String(formatProxyHeader(mixed))).toBe('PROXY TCP6 ::ffff:1.2.3.4 fe80::1 1 2\r\n');
  const unix = { source: { path: '' }, destination: { path: '/a' }, version: 1 };
  expect(String(formatProxyHeader(unix))).toBe('PROXY UNKNOWN\r\n');
  expect(formatProxyHeader({ ...unix, version: 2 })).toEqual(version2(0x20, 0));
  expect(formatProxyHeader(client)).toEqual(version2(0x21, 0x11, INET));
});

describe('trusted peers', () => {
  const trustedOf = (entries, hosts) => hosts.filter((host) => new TrustedPeers(entries).has({ host, port: 1 }));

  test('are by default loopback, private and Unix ones', () => {
    const inside = ['127.9.9.9', '::1', '10.0.0.1', '172.31.255.255', '192.168.0.1', 'fd00::1', '::ffff:10.0.0.1'];
    const outside = ['192.0.2.1', '172.32.0.0', '11.0.0.0', '2001:db8::1', '::ffff:192.0.2.1', 'fe80::1%lo', '::'];
    expect(trustedOf(undefined, [...inside, ...outside])).toEqual(inside);
    expect(new TrustedPeers().has({ path: '' })).toBe(true);
  });

  test('are only those of a list that is given', () => {
    const hosts = ['192.0.2.1', '2001:db8:1::1', '192.0.2.2', '2001:db9::1', '127.0.0.1'];
    expect(trustedOf(['192.0.2.1', '2001:db8::/32'], hosts)).toEqual(hosts.slice(0, 2));
    expect([['::1'], ['unix']].map((list) => new TrustedPeers(list).has({ path: '' }))).toEqual([false, true]);
  });

  test.each(['localhost', '10.0.0.0/33', '::/129', '10.0.0.0/', '10.0.0/8', '', 7, null])('cannot be %p', (entry) => {
    expect(() => new TrustedPeers([entry])).toThrow('Each entry of option "trusted" must be');
  });
});
