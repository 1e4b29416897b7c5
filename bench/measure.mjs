// One measurement: a fresh server on one core, and its load on another.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { buildPrograms } from './programs.mjs';
import { chooseCores, cpuSeconds, freePorts, isListening, start } from './system.mjs';
import { workloads } from './workloads.mjs';

const START_TIMEOUT = 20_000;

async function untilListening(server, port) {
  const deadline = Date.now() + START_TIMEOUT;
  while (!(await isListening(server.pid, port))) {
    if (!server.isRunning() || Date.now() > deadline) throw new Error('the server did not start listening');
    await sleep(10);
  }
}

export class Rig {
  #cores = chooseCores();
  #options;
  #programs;

  constructor(options) {
    this.#options = options;
    this.#programs = buildPrograms(options.nodeArgs);
    if (options.perf) mkdirSync(options.perf, { recursive: true });
  }

  /** Resolves to the `figure`, and how `busy` the server kept its core. `onStart` is given the server's pid. */
  async measure({ workload, load }, contender, onStart) {
    const [port, sinkPort = 0] = await freePorts(load.relayed ? 2 : 1);
    const generator = load.tls ? this.#programs.prepareTls() : this.#programs.load;
    const kind = workloads[workload].servers[contender];
    const command = this.#programs.serverCommand(contender, {
      kind,
      port,
      sinkPort,
      conns: load.conns,
      bytes: load.bytes,
    });
    const server = start(this.#cores.server, command);
    let perf, origin;
    try {
      if (load.origin) {
        const served = { kind: 'file', port: sinkPort, bytes: load.bytes ?? 0 };
        origin = start(this.#cores.load, this.#programs.serverCommand(load.origin, served));
        await untilListening(origin, sinkPort);
      }
      await untilListening(server, port);
      onStart(server.pid);
      if (this.#options.perf) perf = this.#record(server.pid, `${workload}-${contender}.data`);
      const target = { port, sinkPort, pid: server.pid, generator };
      const result = await (load.mode === 'wrk' ? this.#runWrk(target, load) : this.#runLoad(target, load));
      if (perf && !perf.isRunning()) await perf.output;
      return result;
    } finally {
      await perf?.stop();
      await server.stop();
      await origin?.stop();
    }
  }

  #record(pid, file) {
    return start(this.#cores.load, ['perf', 'record', '-q', '-g', '-p', pid, '-o', join(this.#options.perf, file)]);
  }

  async #runLoad(
    { port, sinkPort, pid, generator },
    { mode, conns = 1, bytes = 1, depth = 1, warmup = this.#options.warmup, minSeconds = 0 },
  ) {
    const seconds = Math.max(this.#options.seconds, minSeconds);
    const command = [generator, mode, port, pid, sinkPort, conns, bytes, depth, warmup, seconds];
    return JSON.parse(await start(this.#cores.load, command).output);
  }

  // wrk takes only whole seconds.
  async #runWrk({ port, pid }, { conns, path = '/', warmup = this.#options.warmup }) {
    const countRequests = async (seconds) => {
      const command = ['wrk', '-t', 1, '-c', conns, '-d', seconds, '--timeout', 60, `http://127.0.0.1:${port}${path}`];
      const report = await start(this.#cores.load, command).output;
      const faults = /(Non-2xx|Socket errors).*/.exec(report);
      if (faults) throw new Error(`wrk: ${faults[0]}`);
      const requests = Number(/(\d+) requests in/.exec(report)?.[1]);
      if (!requests) throw new Error('wrk completed no request');
      return requests;
    };
    const seconds = Math.ceil(this.#options.seconds);
    // Twice: when wrk first disconnects, V8 drops code that never saw a connection end, and compiles it again.
    for (let run = 0; run < 2; run++) await countRequests(Math.ceil(warmup));
    const cpuBefore = cpuSeconds(pid);
    const requests = await countRequests(seconds);
    const cpu = cpuSeconds(pid) - cpuBefore;
    return { figure: requests / cpu, busy: cpu / seconds };
  }
}
