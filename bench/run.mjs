// npm run bench -- --help
import { readFileSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { findPlaceInDocs, updateDocs } from './docs.mjs';
import { help, parseOptions } from './options.mjs';
import { runRounds } from './rounds.mjs';
import { combine } from './statistics.mjs';
import { toMarkdown } from './tables.mjs';

const readRun = (file) => JSON.parse(readFileSync(file, 'utf8'));

async function main(options) {
  if (options.help) return console.log(help);
  // Better to refuse now than after minutes of measuring.
  if (options.updateDocs && !options.from) findPlaceInDocs(options);

  const run = options.from ? combine(options.from.map(readRun)) : await runRounds(options);
  const markdown = await toMarkdown(run);
  process.stdout.write(`\n${markdown}`);
  if (options.save) writeFileSync(options.save, `${JSON.stringify(run, null, 2)}\n`);
  if (options.updateDocs) updateDocs(run, markdown);
  if (run.failures.length > 0) process.exitCode = 1;
}

// Exit handlers end the servers and remove the compiled programs, and a signal's default action would skip them.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

try {
  await main(parseOptions(process.argv.slice(2)));
} catch (error) {
  console.error(`bench: ${error.message}`);
  process.exitCode = 1;
}
