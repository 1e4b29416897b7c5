const { once } = require('node:events');
const http = require('node:http');
const { text } = require('node:stream/consumers');

const INSTALLERS = {
  'node:test': () => {
    const { timers } = require('node:test').mock;
    process.removeAllListeners('warning');
    timers.enable();
    return () => timers.reset();
  },
  // Node's own streams stop if nextTick is faked for the whole process.
  sinon: () => require('@sinonjs/fake-timers').install({ toNotFake: ['nextTick', 'queueMicrotask'] }).uninstall,
};

async function exchange() {
  const { Agent, attach } = require('bufduplex/node');
  const server = http.createServer((request, response) => request.pipe(response));
  await attach(server, { port: 0 });
  const agent = new Agent({ keepAlive: false });
  const request = http.request({ host: '127.0.0.1', port: server.address().port, method: 'PUT', agent });
  const [response] = await once(request.end('x'.repeat(1 << 20)), 'response');
  const { length } = await text(response);
  await once(server.close(), 'close');
  return length;
}

/** The library is first loaded under the fake timers. */
exports.exchanges = async (name) => {
  const uninstall = INSTALLERS[name]();
  const during = await exchange();
  uninstall();
  return [during, await exchange()];
};
