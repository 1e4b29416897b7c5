// The command line.
import { parseArgs } from 'node:util';
import { contenders, sweep, workloads } from './workloads.mjs';

const workloadList = Object.entries(workloads).map(
  ([name, { describe, load, metric }]) => `  ${name.padEnd(18)}${describe(load)}: ${metric.unit}`,
);

export const help = `Usage: npm run bench -- [options] [WORKLOAD...]

Runs bufduplex and its peers in turn under the same load, and prints the medians as a Markdown table.
Progress goes to stderr. Needs Linux, cc, and two cores: one for the server and one for the load.

Workloads (all by default, about 5 minutes a round):
${workloadList.join('\n')}

Options:
  --sweep           ${sweep.workloads.join(' and ')} against node:net, by size and connections (about 10 minutes)
  --peers A,B       run only these of: ${Object.keys(contenders).join(', ')}
  --rounds N        rounds to take the median of (7; 5 in a sweep)
  --seconds S       length of one measurement (0.5)
  --conns N,M       other connection counts
  --bytes N,M       other message sizes
  --save FILE       keep every round's figure as JSON
  --from FILE       report a saved run, and measure nothing; if repeated, ranges are over the runs
  --update-docs     rewrite the marked table in docs/performance.md, and draw docs/performance.svg
  --node-arg=ARG    give ARG to the node that runs bufduplex, as in --node-arg=--cpu-prof; may be repeated
  --perf DIR        record each server with perf, into DIR/WORKLOAD-PEER.data
  -h, --help        print this

Optional programs; what needs a missing one is skipped:
  haproxy, wrk      apt-get install haproxy wrk
  nginx             apt-get install nginx-light
  libssl            apt-get install libssl-dev openssl, for the TLS workloads
  bun               on PATH, or named by BUN:
                      npm install --prefix DIR --ignore-scripts --no-bin-links @oven/bun-linux-x64
                      export BUN=DIR/node_modules/@oven/bun-linux-x64/bin/bun

The exit status is 1 if a measurement failed.`;

function checkNames(what, names, known) {
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) throw new Error(`unknown ${what} "${unknown}": choose from ${known.join(', ')}`);
  return names.length > 0 ? names : known;
}

function toNumber(flag, text, min, max) {
  const value = Number(text);
  const whole = Number.isInteger(min);
  if (value >= min && value <= max && (!whole || Number.isInteger(value))) return value;
  throw new Error(`--${flag} takes a ${whole ? 'whole ' : ''}number from ${min} to ${max}, not "${text}"`);
}

export function parseOptions(args) {
  const text = { type: 'string' };
  const flag = { type: 'boolean', default: false };
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      sweep: flag,
      peers: text,
      rounds: text,
      seconds: text,
      conns: text,
      bytes: text,
      save: text,
      from: { ...text, multiple: true },
      'update-docs': flag,
      'node-arg': { ...text, multiple: true },
      perf: text,
      help: { ...flag, short: 'h' },
    },
  });
  const list = (name, max) => values[name]?.split(',').map((item) => toNumber(name, item, 1, max));
  const defaults = values.sweep
    ? { workloads: sweep.workloads, peers: sweep.peers, rounds: 5, seconds: 0.5, warmup: 1 }
    : { workloads: Object.keys(workloads), peers: Object.keys(contenders), rounds: 7, seconds: 0.5, warmup: 1 };
  return {
    help: values.help,
    sweep: values.sweep,
    workloads: checkNames('workload', positionals, defaults.workloads),
    peers: checkNames('peer', values.peers?.split(',') ?? [], defaults.peers),
    rounds: toNumber('rounds', values.rounds ?? defaults.rounds, 1, 100),
    seconds: toNumber('seconds', values.seconds ?? defaults.seconds, 0.1, 600),
    warmup: defaults.warmup,
    conns: list('conns', 30_000),
    bytes: list('bytes', 16 * 1024 * 1024),
    save: values.save,
    from: values.from,
    updateDocs: values['update-docs'],
    nodeArgs: values['node-arg'] ?? [],
    perf: values.perf,
    // Only a whole run, unprofiled, may stand in the docs.
    standard:
      positionals.length === 0 && !['peers', 'conns', 'bytes', 'node-arg', 'perf'].some((name) => name in values),
  };
}
