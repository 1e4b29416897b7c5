export function median(figures) {
  const sorted = figures.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

/** Half the range of the figures, as a share of their median. */
export function spread(figures) {
  return (Math.max(...figures) - Math.min(...figures)) / 2 / median(figures);
}

/** bufduplex's median over a peer's, or undefined unless both were measured. */
export function ratioTo(peer, { figures }) {
  return figures.bufduplex && figures[peer] && median(figures.bufduplex) / median(figures[peer]);
}
