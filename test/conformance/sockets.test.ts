import { join } from 'node:path';

import { scratchDirectory } from '../support/peers';
import { sockets } from './pairs';
import { describeConformance } from './suite';

describeConformance('TCP', sockets);

describeConformance('a Unix socket', (options) => sockets(options, { path: join(scratchDirectory(), 'socket') }), {
  resets: false,
});

/** Sends each call to the half that has it. Both have the calls that end a connection, and `first` gets those. */
function joined(first, second) {
  return new Proxy(first, {
    get(_target, name) {
      const half = name in first ? first : second;
      return typeof half[name] === 'function' ? half[name].bind(half) : half[name];
    },
  });
}

for (const closer of ['reading', 'writing']) {
  const halves = async (options) => {
    const pair = await sockets(options);
    const [reader, writer] = pair.conn.split();
    return { ...pair, conn: closer === 'reading' ? joined(reader, writer) : joined(writer, reader) };
  };
  describeConformance(`split halves, ended by the ${closer} one`, halves, { dismantles: false });
}
