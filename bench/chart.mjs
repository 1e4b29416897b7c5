// A run as an SVG chart: one panel of bars for each workload, each on its own scale from zero.
import { median } from './statistics.mjs';
import { labelOf, workloads } from './workloads.mjs';

const COLUMNS = 3;
const MARGIN = 24;
const PANEL_WIDTH = 276;
const PANEL_GAP = 20;
const HEADING_HEIGHT = 46;
const LABEL_WIDTH = 110;
const BAR_WIDTH = 96;
const BAR_PITCH = 20;
const WIDTH = 2 * MARGIN + COLUMNS * PANEL_WIDTH + (COLUMNS - 1) * PANEL_GAP;

// The chart paints its own background, so it stays readable where the page's theme is not the system's.
const style = `
svg { --paper: #ffffff; --edge: #d1d9e0; --ink: #1f2328; --faint: #59636e; --ours: #0969da; --peer: #a5aeb8; }
@media (prefers-color-scheme: dark) {
  svg { --paper: #0d1117; --edge: #3d444d; --ink: #f0f6fc; --faint: #9ea7b1; --ours: #4493f8; --peer: #59636e; }
}
text { font: 12px system-ui, 'Segoe UI', Helvetica, Arial, sans-serif; fill: var(--ink); }
.paper { fill: var(--paper); stroke: var(--edge); }
.title { font-size: 14px; font-weight: 600; }
.note { font-size: 11px; font-weight: 400; fill: var(--faint); }
.ours text { font-weight: 600; }
.ours rect { fill: var(--ours); }
.peer rect { fill: var(--peer); }
`;

const escape = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

function drawPanel({ workload, load, figures }, x, y) {
  const { describe, metric } = workloads[workload];
  const medians = Object.entries(figures).map(([contender, rounds]) => [contender, median(rounds)]);
  const largest = Math.max(...medians.map(([, figure]) => figure));
  const bars = medians.map(([contender, figure], index) => {
    const top = HEADING_HEIGHT + 6 + index * BAR_PITCH;
    const width = Math.max(1, Math.round((figure / largest) * BAR_WIDTH));
    return (
      `<g class="${contender === 'bufduplex' ? 'ours' : 'peer'}" transform="translate(0 ${top})">` +
      `<text y="11">${escape(labelOf(workload, contender))}</text>` +
      `<rect x="${LABEL_WIDTH}" width="${width}" height="14" rx="2"/>` +
      `<text x="${LABEL_WIDTH + width + 6}" y="11">${escape(metric.format(figure))}</text></g>`
    );
  });
  return [
    `<g transform="translate(${x} ${y})">`,
    `<text class="title" y="12">${escape(workload)}</text>`,
    `<text class="note" y="28">${escape(describe(load))}</text>`,
    `<text class="note" y="42">${escape(metric.unit)}${metric.lessIsBetter ? ' (less is better)' : ''}</text>`,
    ...bars,
    '</g>',
  ];
}

export function toSvg({ cells, machine, rounds }) {
  const panels = [];
  let y = MARGIN;
  for (let first = 0; first < cells.length; first += COLUMNS) {
    const row = cells.slice(first, first + COLUMNS);
    panels.push(...row.flatMap((cell, column) => drawPanel(cell, MARGIN + column * (PANEL_WIDTH + PANEL_GAP), y)));
    y += HEADING_HEIGHT + Math.max(...row.map(({ figures }) => Object.keys(figures).length)) * BAR_PITCH + MARGIN;
  }
  const height = y + MARGIN + 6;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    '<title>bufduplex and its peers, by workload</title>',
    `<style>${style}</style>`,
    `<rect class="paper" x="0.5" y="0.5" width="${WIDTH - 1}" height="${height - 1}" rx="8"/>`,
    ...panels,
    `<text class="note" x="${MARGIN}" y="${y + 10}">Medians of ${rounds} rounds on ${escape(machine)}</text>`,
    '</svg>\n',
  ].join('\n');
}
