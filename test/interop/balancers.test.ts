import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import tls from 'node:tls';

import { connect } from 'bufduplex';

import { dial, digest, fetchWith, listenOnNode } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { afterTest } from '../support/cleanup';
import { countDescriptorsOf } from '../support/descriptors';
import { startNode } from '../support/peers';
import { isPending, until } from '../support/wait';
import { freePorts, HOST, startHaproxy, startNginxStream } from './daemons';

const SERVICES = ['plain', 'tls', 'http', 'https'];
const CLIENT = '127.0.15.77';
const credentials = makeCertificate();
const trust = { ca: credentials.cert, servername: 'localhost' };

/** Each balancer, configured as in docs/proxies.md, with its way to take the first instance out and put it back. */
const BALANCERS = {
  async HAProxy(front, instances) {
    const section = (service) => `listen ${service}
      bind ${HOST}:${front[service]}
      balance roundrobin
      timeout check 50s
      default-server send-proxy-v2 proxy-v2-options crc32c check check-send-proxy inter 200ms rise 1 fall 2
      ${instances.map(({ name, ports }) => `server ${name} ${HOST}:${ports[service]} port ${ports.health}`).join('\n')}`;
    const { states } = await startHaproxy(SERVICES.map(section).join('\n'));
    const untilStates = (pattern) => until(async () => pattern.test(String(await states('plain'))));
    await untilStates(/^UP L4OK,UP L4OK$/);
    return {
      header: { version: 2, types: [3] },
      takeOut: () => (instances[0].child.kill('SIGUSR2'), untilStates(/^DOWN/)),
      putBack: () => untilStates(/^UP/),
    };
  },

  async nginx(front, instances) {
    const block = (service, out) => `
      upstream ${service} {
        ${instances.map((it) => `server ${HOST}:${it.ports[service]} ${it === out ? 'down' : ''};`).join(' ')}
      }
      server { listen ${HOST}:${front[service]}; proxy_pass ${service}; proxy_protocol on; proxy_half_close on; }`;
    const without = (out) => SERVICES.map((service) => block(service, out)).join('');
    const { reload } = await startNginxStream(without());
    return {
      header: { version: 1, types: [] },
      takeOut: () => reload(without(instances[0])),
      putBack: () => reload(without()),
    };
  },
};

async function startInstance(options) {
  const instance = startNode(['test/interop/instance.js', JSON.stringify(options)]);
  expect(await instance.line()).toBe('ready');
  return { ...instance, ...options, options };
}

async function deploy(startBalancer) {
  const echoPort = await listenOnNode(net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket)));
  const instances = [];
  for (const name of ['one', 'two']) {
    const ports = await freePorts(['health', ...SERVICES]);
    instances.push(await startInstance({ name, host: HOST, ports, tls: credentials, echoPort }));
  }
  const front = await freePorts(SERVICES);
  return { front, instances, balancer: await startBalancer(front, instances) };
}

/** A tunnel with what its instance said. `finish` checks that bytes come back whole, up to a clean end. */
async function openTunnel(port, isSecure = false) {
  const plain = await dial({ host: HOST, port, localAddress: CLIENT });
  const client = { host: CLIENT, port: plain.localPort };
  const socket = isSecure ? tls.connect({ socket: plain, ...trust }) : plain;
  const [greeting] = await once(socket, 'data');
  socket.pause();
  async function finish() {
    const data = randomBytes(100_000);
    expect(digest(await buffer(socket.end(data)))).toBe(digest(data));
  }
  return { said: JSON.parse(greeting), client, finish };
}

describe.each(Object.entries(BALANCERS))('two instances behind %s', (_, startBalancer) => {
  test("each sees the client's address, also under TLS and through attach", async () => {
    const { front, balancer } = await deploy(startBalancer);
    const seen = new Set();
    for (const service of [...SERVICES, ...SERVICES]) {
      const port = front[service];
      if (service.startsWith('http')) {
        const options = { host: HOST, port, localAddress: CLIENT, agent: false, ...trust };
        const { body, localPort } = await fetchWith(service === 'http' ? http : https, options);
        expect(JSON.parse(body).client).toEqual({ host: CLIENT, port: localPort });
        seen.add(`${service} on ${JSON.parse(body).name}`);
      } else {
        const { said, client, finish } = await openTunnel(port, service === 'tls');
        expect(said).toMatchObject({ client, front: { host: HOST, port }, ...balancer.header });
        await finish();
        seen.add(`${service} on ${said.name}`);
      }
    }
    expect(seen.size).toBe(2 * SERVICES.length);
  });

  test('one is drained and restarted under load, which cuts no tunnel and leaks nothing', async () => {
    const { front, instances, balancer } = await deploy(startBalancer);
    const [one, two] = instances;
    const idle = countDescriptorsOf(two.child.pid);
    const held = [await openTunnel(front.plain), await openTunnel(front.plain)];
    expect(held.map(({ said }) => said.name).sort()).toEqual(['one', 'two']);

    const served = { one: 0, two: 0 };
    let stopped = false;
    async function work() {
      while (!stopped) {
        const { said, finish } = await openTunnel(front.plain);
        await finish();
        served[said.name]++;
      }
    }
    const load = Promise.all(Array.from({ length: 4 }, work));
    const untilServedBy = (name, from = served[name]) => Promise.race([load, until(() => served[name] > from + 20)]);
    async function restart() {
      await untilServedBy('one');
      await balancer.takeOut();
      await untilServedBy('two');
      one.child.kill('SIGTERM');
      expect(await one.line()).toBe('draining');
      await untilServedBy('two');
      expect(await isPending(one.exited)).toBe(true);
      for (const tunnel of held) await tunnel.finish();
      expect(JSON.parse(await one.line())).toMatchObject({ sockets: 0, pipes: 0, leaked: 0 });
      expect(await one.exited).toEqual({ code: 0, signal: null, stderr: '' });
      await startInstance(one.options);
      await balancer.putBack();
      await untilServedBy('one');
    }
    await Promise.all([load, restart().finally(() => (stopped = true))]);
    await until(() => countDescriptorsOf(two.child.pid) <= idle);
  });
});

/** Each takes a header on `port`, and tells the client the addresses that it found there. */
const RECEIVERS = {
  HAProxy: (port) =>
    startHaproxy(`frontend in
      bind ${HOST}:${port} accept-proxy
      mode http
      http-request return status 200 content-type text/plain lf-string "<%[src] %[src_port] %[dst] %[dst_port]>"`),
  nginx: (port) =>
    startNginxStream(`server {
      listen ${HOST}:${port} proxy_protocol;
      return "<$proxy_protocol_addr $proxy_protocol_port $proxy_protocol_server_addr $proxy_protocol_server_port>";
    }`),
};

test.each(Object.keys(RECEIVERS))('%s accepts the headers that we send', async (program) => {
  const { port } = await freePorts(['port']);
  await RECEIVERS[program](port);
  async function ask(proxyProtocol) {
    const conn = await connect({ host: HOST, port, localAddress: CLIENT, proxyProtocol });
    afterTest(() => conn.abort());
    if (program === 'HAProxy') await conn.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
    await conn.skipUntil('<');
    return String(await conn.readUntil('>'));
  }
  for (const version of [1, 2]) {
    for (const [from, to] of [
      ['192.0.2.1', '198.51.100.2'],
      ['2001:db8::1', '2001:db8:0:1::2'],
    ]) {
      const answer = await ask({ source: { host: from, port: 50_000 }, destination: { host: to, port: 443 }, version });
      expect(answer).toBe(`${from} 50000 ${to} 443>`);
    }
    // Neither has a use for these, and goes by the connection itself.
    const paths = { source: { path: '' }, destination: { path: '/run/a.sock' } };
    for (const addresses of [{}, paths]) {
      expect(await ask({ ...addresses, version })).toMatch(program === 'HAProxy' ? `${CLIENT} ` : /^ +>$/);
    }
  }
});
