// Plans a run and carries it out. A cell is one workload under one load; its `figures` hold each contender's rounds.
import { availableParallelism, cpus, release } from 'node:os';
import { Rig } from './measure.mjs';
import { versionOf } from './programs.mjs';
import { labelOf, sweep, workloads } from './workloads.mjs';

const optionalPrograms = { haproxy: 'HAProxy', nginx: 'nginx', bun: 'Bun', wrk: 'wrk', libssl: 'libssl' };

const progress = (text) => process.stderr.write(text);

function loadsOf(workload, options) {
  const { load } = workloads[workload];
  const valuesOf = (key) => (key in load && (options[key] ?? (options.sweep && sweep[key]))) || [load[key]];
  return valuesOf('bytes')
    .flatMap((bytes) => valuesOf('conns').map((conns) => ({ ...load, bytes, conns })))
    .filter(({ bytes, conns }) => !options.sweep || bytes * conns <= sweep.maxBytesInFlight);
}

/** The cells to measure, and the version of each optional program that they call for. */
function plan(options) {
  const versions = new Map();
  function isAvailable(program) {
    if (!(program in optionalPrograms)) return true;
    if (!versions.has(program)) {
      versions.set(program, versionOf(program));
      if (!versions.get(program)) progress(`Skipping ${program}: it was not found. --help says how to install it.\n`);
    }
    return versions.get(program) !== undefined;
  }

  const cells = options.workloads.flatMap((workload) => {
    const { load, servers } = workloads[workload];
    const chosen = Object.keys(servers).filter((name) => options.peers.includes(name) && isAvailable(name));
    if (chosen.length === 0 || !isAvailable(load.tls ? 'libssl' : load.mode) || !isAvailable(load.origin)) return [];
    return loadsOf(workload, options).map((load) => ({
      workload,
      load,
      figures: Object.fromEntries(chosen.map((name) => [name, []])),
    }));
  });
  if (cells.length === 0) throw new Error('these options leave nothing to measure');
  return { cells, versions };
}

function describeMachine(versions) {
  const programs = [...versions].map(([name, version]) => `${optionalPrograms[name]} ${version ?? 'not installed'}`);
  const kernel = /^[\d.]+/.exec(release())[0];
  const hardware = `${cpus()[0].model.trim()}, ${availableParallelism()} cores`;
  return [hardware, `Linux ${kernel}`, `Node ${process.versions.node}`, ...programs].join(', ');
}

// Each round starts with the next contender, so that none always follows the same one.
function* turnsOf(cell, rounds) {
  const names = Object.keys(cell.figures);
  for (let round = 0; round < rounds; round++) {
    for (let i = 0; i < names.length; i++) yield { cell, contender: names[(round + i) % names.length] };
  }
}

/** Measures what the options ask for. A contender that fails in a cell is dropped from it, and the run goes on. */
export async function runRounds(options) {
  const rig = new Rig(options);
  const { cells, versions } = plan(options);
  const turns = cells.flatMap((cell) => [
    ...turnsOf(cell, Math.min(options.rounds, workloads[cell.workload].maxRounds ?? Infinity)),
  ]);
  const failures = [];

  for (const [index, { cell, contender }] of turns.entries()) {
    if (!(contender in cell.figures)) continue;
    const { describe, metric } = workloads[cell.workload];
    const title = `${cell.workload} (${describe(cell.load)}), ${labelOf(cell.workload, contender)}`;
    progress(`[${index + 1}/${turns.length}] ${title}`);
    try {
      const { figure, busy } = await rig.measure(cell, contender, (pid) => progress(`, pid ${pid}`));
      cell.figures[contender].push(figure);
      progress(`: ${metric.format(figure)}, ${Math.round(busy * 100)}% busy\n`);
    } catch (error) {
      delete cell.figures[contender];
      failures.push(`${title}: ${error.message}`);
      progress(`: failed: ${error.message}\n`);
    }
  }

  const { sweep, standard, rounds, seconds } = options;
  return { sweep, standard, rounds, seconds, machine: describeMachine(versions), cells, failures };
}
