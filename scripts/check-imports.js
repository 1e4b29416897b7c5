// Fails if the imports of lib/ in this directory form a circle. Imports of types count.
const { existsSync, readdirSync, readFileSync } = require('node:fs');
const { dirname, join } = require('node:path');

const ts = require('typescript');

function importsOf(file) {
  const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'), true, true);
  return importedFiles
    .filter(({ fileName }) => fileName.startsWith('.'))
    .flatMap(({ fileName }) => ['.ts', '/index.ts'].map((ending) => join(dirname(file), fileName) + ending))
    .filter(existsSync);
}

const finished = new Set();

function visit(file, path) {
  if (path.includes(file)) {
    console.error(`These imports form a circle: ${[...path.slice(path.indexOf(file)), file].join(' -> ')}`);
    process.exitCode = 1;
  } else if (!finished.has(file)) {
    for (const imported of importsOf(file)) visit(imported, [...path, file]);
    finished.add(file);
  }
}

for (const file of readdirSync('lib', { recursive: true })) if (file.endsWith('.ts')) visit(join('lib', file), []);
