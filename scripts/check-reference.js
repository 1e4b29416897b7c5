// Fails unless the reference names every export, member, option and error code of the package in this directory.
const { readdirSync, readFileSync } = require('node:fs');
const { join } = require('node:path');

const ts = require('typescript');

const { readPublicApi, walk } = require('./public-api');

const REFERENCE = 'docs/reference';
const CODE = /\b(?:ERR|BUFDUPLEX)(?:_[A-Z0-9]+)+\b/g;

function publicNames() {
  const { entries, declarations } = readPublicApi('.');
  const names = [...entries.values()].flat().map(({ name }) => name);
  for (const declaration of declarations) {
    walk(declaration, (node) => {
      if (!ts.isClassElement(node) && !ts.isTypeElement(node)) return;
      const isProtected = ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Protected;
      if (!isProtected && node.name !== undefined && ts.isIdentifier(node.name)) names.push(node.name.text);
    });
  }
  return names;
}

function codesInSource() {
  const files = readdirSync('lib', { recursive: true }).filter((file) => file.endsWith('.ts'));
  return files.flatMap((file) => readFileSync(join('lib', file), 'utf8').match(CODE) ?? []);
}

// A name counts only as code: "close" in a sentence does not document close().
const pages = [`${REFERENCE}.md`, ...readdirSync(REFERENCE).map((file) => join(REFERENCE, file))];
const prose = pages.map((page) => readFileSync(page, 'utf8').replace(/^```.*?^```/gms, '')).join('\n');
const spans = (prose.match(/`[^`]+`/g) ?? []).join(' ');
const documented = new Set(spans.match(/\w+/g));
const codes = codesInSource();

const faults = new Set([
  ...[...publicNames(), ...codes].filter((name) => !documented.has(name)).map((name) => `${name} is missing`),
  ...(spans.match(CODE) ?? []).filter((code) => !codes.includes(code)).map((code) => `${code} is not in lib/`),
]);
for (const fault of faults) console.error(`${REFERENCE}: ${fault}`);
if (faults.size > 0) process.exitCode = 1;
