// A run as Markdown.
import { format } from 'prettier';
import { formatRatio, formatSize } from './format.mjs';
import { median, ratiosTo, ratioTo, spread } from './statistics.mjs';
import { labelOf, sweep, workloads } from './workloads.mjs';

const distinct = (values) => [...new Set(values)];

function table(head, rows) {
  return [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}

function figureOf({ workload, figures }, contender) {
  const rounds = figures[contender];
  if (!rounds) return 'not run';
  const figure = workloads[workload].metric.format(median(rounds));
  return rounds.length > 1 ? `${figure} ±${Math.round(spread(rounds) * 100)}%` : figure;
}

function comparisonOf(cell, peer) {
  const ratios = ratiosTo(peer, cell);
  if (!ratios) return ['', ''];
  const parts = cell.runs?.map((run) => ratioTo(peer, run)) ?? ratios;
  const range = `${Math.min(...parts).toFixed(2)} to ${Math.max(...parts).toFixed(2)}`;
  return [formatRatio(median(ratios)), parts.length > 1 ? range : ''];
}

/** One row for each peer that ran. */
function rowsOf(cell) {
  const workload = workloads[cell.workload];
  const subject = [
    `**${cell.workload}**: ${workload.describe(cell.load)}`,
    workload.metric.unit,
    figureOf(cell, 'bufduplex'),
  ];
  const peers = Object.keys(cell.figures).filter((name) => name !== 'bufduplex');
  if (peers.length === 0) return [[...subject, '', '', '', '']];
  return peers.map((peer, index) => [
    ...(index === 0 ? subject : subject.map(() => '')),
    labelOf(cell.workload, peer),
    figureOf(cell, peer),
    ...comparisonOf(cell, peer),
  ]);
}

function resultBlocks({ cells, runs }) {
  return [
    table(['Workload', 'Measure', 'bufduplex', 'Peer', "Peer's figure", 'Ratio', 'Its range'], cells.flatMap(rowsOf)),
    "The ratio is bufduplex's figure over the peer's in the same round, and ± is half the range of the rounds." +
      (runs ? "\nThe ratio's range is that of the runs' own medians." : ''),
  ];
}

function sweepTable(workload, cells) {
  const counts = distinct(cells.map(({ load }) => load.conns));
  const rows = distinct(cells.map(({ load }) => load.bytes)).map((bytes) => [
    formatSize(bytes),
    ...counts.map((conns) => {
      const cell = cells.find(({ load }) => load.bytes === bytes && load.conns === conns);
      if (!cell) return '–';
      const ratio = ratioTo('net', cell);
      if (ratio === undefined) return 'not run';
      return ratio < 1 ? `**${formatRatio(ratio)}**` : formatRatio(ratio);
    }),
  ]);
  return table([`${workload}, connections:`, ...counts.map((count) => count.toLocaleString('en'))], rows);
}

function sweepBlocks({ cells }) {
  const compared = cells.filter((cell) => ratioTo('net', cell) !== undefined);
  const losses = compared
    .filter((cell) => ratioTo('net', cell) < 1)
    .map((cell) => {
      const figures = `${figureOf(cell, 'net')} against ${figureOf(cell, 'bufduplex')}`;
      return `- ${cell.workload}, ${workloads[cell.workload].describe(cell.load)}: ${figures}`;
    });
  const tally = `node:net wins ${losses.length || 'none'} of the ${compared.length} cells${losses.length ? ':' : '.'}`;
  return [
    ...distinct(cells.map(({ workload }) => workload)).map((name) =>
      sweepTable(
        name,
        cells.filter(({ workload }) => workload === name),
      ),
    ),
    "Each cell is bufduplex's work per CPU-second over node:net's.\n" +
      `A dash marks a load left out for having more than ${formatSize(sweep.maxBytesInFlight)} in flight.`,
    compared.length > 0 ? tally : '',
    losses.join('\n'),
  ];
}

export function toMarkdown(run) {
  const rounds = run.rounds === 1 ? 'One round' : `Medians of ${run.rounds} paired rounds`;
  const blocks = [
    ...(run.sweep ? sweepBlocks(run) : resultBlocks(run)),
    `${rounds} of ${run.seconds} s${run.runs ? ` in each of ${run.runs} separate runs` : ''}, on ${run.machine}.`,
    ...run.failures.map((failure) => `Failed: ${failure}`),
  ];
  return format(blocks.join('\n\n'), { parser: 'markdown' });
}
