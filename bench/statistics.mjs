export function median(figures) {
  const sorted = figures.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

/** Half the range of the figures, as a share of their median. */
export function spread(figures) {
  return (Math.max(...figures) - Math.min(...figures)) / 2 / median(figures);
}

/**
 * bufduplex's figure over a peer's in each round, or undefined unless both were measured. A shared machine changes speed
 * within seconds, so only figures of the same round are compared.
 */
export function ratiosTo(peer, { figures }) {
  return figures[peer] && figures.bufduplex?.map((figure, round) => figure / figures[peer][round]);
}

export function ratioTo(peer, cell) {
  const ratios = ratiosTo(peer, cell);
  return ratios && median(ratios);
}

/** Several runs of one plan as one. Each cell has the rounds of them all, and in `runs` its part of each. */
export function combine(runs) {
  const [first] = runs;
  if (runs.length === 1) return first;
  const planOf = ({ rounds, seconds, machine, cells }) =>
    JSON.stringify([rounds, seconds, machine, cells.map(({ load, figures }) => [load, Object.keys(figures)])]);
  if (runs.some((run) => planOf(run) !== planOf(first))) {
    throw new Error('these runs differ in their machine, their options or what failed, so they cannot be combined');
  }
  const cells = first.cells.map((cell, index) => {
    const parts = runs.map((run) => run.cells[index]);
    const figures = Object.keys(cell.figures).map((name) => [name, parts.flatMap((part) => part.figures[name])]);
    return { ...cell, figures: Object.fromEntries(figures), runs: parts };
  });
  return { ...first, runs: runs.length, cells, failures: runs.flatMap((run) => run.failures) };
}
