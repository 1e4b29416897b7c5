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
