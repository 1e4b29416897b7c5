// Usage: node scripts/api-report.js [--write]
// Fails if the public API of the package in this directory differs from its report. --write renews the report.
const { spawnSync } = require('node:child_process');
const { readFileSync, writeFileSync } = require('node:fs');

const ts = require('typescript');

const { isPublic, readPublicApi } = require('./public-api');

const REPORT = 'docs/api-report.txt';

function print(statement) {
  const shown = ts.isClassDeclaration(statement)
    ? ts.factory.updateClassDeclaration(
        statement,
        statement.modifiers,
        statement.name,
        statement.typeParameters,
        statement.heritageClauses,
        statement.members.filter((member) => isPublic(member) || ts.isConstructorDeclaration(member)),
      )
    : statement;
  const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed });
  return printer.printNode(ts.EmitHint.Unspecified, shown, statement.parent).replace(/^(export )?(declare )?/, '');
}

function report() {
  const { entries, declarations } = readPublicApi('.');
  const sections = Array.from(entries, ([entry, exported]) => {
    const lines = exported.map(({ name, target, isValue }) => {
      return `${isValue ? '' : 'type '}${target === name ? '' : `${target} as `}${name}`;
    });
    return `// Exports of ${entry}\n${lines.join('\n')}`;
  });
  const heading = '// The public API. "npm run api" writes this file from the type declarations.';
  return `${[heading, ...sections, '// Declarations', ...declarations.map(print)].join('\n\n')}\n`;
}

const current = report();
if (process.argv.includes('--write')) {
  writeFileSync(REPORT, current);
} else if (current !== readFileSync(REPORT, 'utf8')) {
  console.error(spawnSync('diff', ['-u', REPORT, '-'], { input: current, encoding: 'utf8' }).stdout);
  console.error(`The public API has changed. If that is meant, run "npm run api" and commit ${REPORT}.`);
  process.exitCode = 1;
}
