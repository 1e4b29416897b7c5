import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';

import { digest, listenOnNode, run, startExample } from '../node/support';
import { makeCertificate } from '../support/certificate';
import { scratchDirectory, startNode } from '../support/peers';

const NAMES = ['a.test', 'b.test'];

/** Starts an origin for each name, with a certificate for that name alone, and the router in front of them. */
async function startRouter(answer, ...flags) {
  const authorities = join(scratchDirectory(), 'authorities');
  const routes = [];
  const certificates = {};
  for (const name of NAMES) {
    const credentials = makeCertificate(`DNS:${name}`);
    writeFileSync((certificates[name] = `${authorities}-${name}`), credentials.cert);
    const origin = https.createServer(credentials, (_, response) => answer(name, response));
    routes.push('--route', `${name}=${await listenOnNode(origin)}`);
  }
  const router = await startExample('sni-router', ['--listen', '0', ...routes, ...flags]);
  function curl(name, ...args) {
    const target = [
      '--noproxy',
      '*',
      '--resolve',
      `${name}:${router.port}:127.0.0.1`,
      `https://${name}:${router.port}`,
    ];
    return run('curl', ['-sS', '--cacert', certificates[name] ?? certificates['a.test'], ...args, ...target]);
  }
  return { ...router, curl };
}

const sayName = (name, response) => response.end(name);

test('curl reaches two origins by name, and no other name', async () => {
  const { curl, child, exited } = await startRouter(sayName);
  for (const name of NAMES) expect(String((await curl(name)).stdout)).toBe(name);
  expect((await curl('c.test')).code).not.toBe(0);
  child.kill('SIGTERM');
  expect(await exited).toMatchObject({ code: 0, stderr: expect.stringContaining('There is no route for c.test') });
});

test("a client's tunnels share its rate, and their counts are printed while they are open", async () => {
  const body = randomBytes(100_000);
  const responses = [];
  const answer = (_, response) => responses.push(response) && response.write(body);
  const { curl, line } = await startRouter(answer, '--rate', '400000', '--report', '20');
  const began = performance.now();
  const downloads = Promise.all(NAMES.map((name) => curl(name)));
  for (const unseen = new Set(NAMES); unseen.size > 0;) {
    const [, name, down] = /^Open 127.0.0.1:\d+ to (\S+): \d+ bytes up, (\d+) down$/.exec(await line());
    if (down > body.length) unseen.delete(name);
  }
  expect(performance.now() - began).toBeGreaterThan(400);
  for (const response of responses) response.end();
  expect((await downloads).map(({ stdout }) => digest(stdout))).toEqual([digest(body), digest(body)]);
});

test("it takes curl's PROXY header with --behind, and then requires one", async () => {
  const { curl } = await startRouter(sayName, '--behind', '127.0.0.1');
  expect(String((await curl('a.test', '--haproxy-protocol')).stdout)).toBe('a.test');
  expect((await curl('a.test')).code).not.toBe(0);
});

test.each([
  ['--listen 0', '--route is required'],
  ['--listen 0 --route a.test', '--route must be NAME=ADDRESS'],
  ['--listen 0 --route a.test=1 --rate 0', '--rate must be a whole number from 1'],
])('%s is refused', async (args, message) => {
  const { code, stderr } = await startNode(['out/sni-router.js', ...args.split(' ')]).exited;
  expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
});
