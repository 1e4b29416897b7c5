// Puts a run into docs/performance.md, between its pair of markers, and draws the chart.
import { readFileSync, writeFileSync } from 'node:fs';
import { toSvg } from './chart.mjs';

const page = new URL('../docs/performance.md', import.meta.url);
const chart = new URL('../docs/performance.svg', import.meta.url);

/** The page's text before and after this kind of run's table. Throws if the run may not go there. */
export function findPlaceInDocs({ sweep, standard }) {
  if (!standard)
    throw new Error('--update-docs takes a whole run: no chosen workloads, peers or loads, and no profile');
  const name = sweep ? 'bench:sweep' : 'bench:results';
  const [opening, closing] = [`<!-- ${name} -->`, `<!-- /${name} -->`];
  const text = readFileSync(page, 'utf8');
  const start = text.indexOf(opening);
  const end = text.indexOf(closing, start);
  if (start < 0 || end < 0) throw new Error(`docs/performance.md needs a line ${opening} and, after it, ${closing}`);
  return { before: text.slice(0, start + opening.length), after: text.slice(end) };
}

export function updateDocs(run, markdown) {
  if (run.failures.length > 0) throw new Error('a measurement failed, so the docs were left as they are');
  const { before, after } = findPlaceInDocs(run);
  writeFileSync(page, `${before}\n\n${markdown}\n${after}`);
  if (!run.sweep) writeFileSync(chart, toSvg(run));
}
