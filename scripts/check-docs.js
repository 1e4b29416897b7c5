// Type-checks each TypeScript block of the manual in this directory as a module of its own, against the compiled
// declarations, and follows each link between its pages.
const { existsSync, readdirSync, readFileSync } = require('node:fs');
const { dirname, join, resolve } = require('node:path');

const ts = require('typescript');

const FENCE = /^( *)```(\w*)\n(.*?)^\1```/gms;

const OPTIONS = {
  strict: true,
  noEmit: true,
  skipLibCheck: true,
  target: ts.ScriptTarget.ES2022,
  module: ts.ModuleKind.Node16,
  lib: ['lib.es2022.d.ts', 'lib.esnext.disposable.d.ts'],
  types: ['node'],
  typeRoots: [resolve(__dirname, '../node_modules/@types')],
};

const lineAt = (text, index) => text.slice(0, index).split('\n').length;

/** Each block as `[file name, { page, code }]`. The code is padded, so that its line numbers are those of the page. */
function blocksOf(page) {
  const text = readFileSync(page, 'utf8');
  return Array.from(text.matchAll(FENCE))
    .filter(([, , language]) => /^(ts|typescript|js|javascript)$/.test(language))
    .map(({ index, 3: code }) => [
      resolve(`${page}.${index}.mts`),
      { page, code: '\n'.repeat(lineAt(text, index)) + code },
    ]);
}

function typeFaults(blocks) {
  const host = ts.createCompilerHost(OPTIONS);
  host.readFile = (file) => blocks.get(file)?.code ?? ts.sys.readFile(file);
  return ts.getPreEmitDiagnostics(ts.createProgram([...blocks.keys()], OPTIONS, host)).map((diagnostic) => {
    const { file, start, messageText } = diagnostic;
    const place = file ? `${blocks.get(file.fileName)?.page ?? file.fileName}:${lineAt(file.text, start)}` : 'tsc';
    return `${place}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
  });
}

const proseOf = (page) => readFileSync(page, 'utf8').replace(FENCE, '');

function anchorsOf(page) {
  const headings = proseOf(page).match(/(?<=^#+ ).*/gm) ?? [];
  return headings.map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

function linkFaults(page) {
  const links =
    proseOf(page)
      .replace(/`[^`]*`/g, '')
      .match(/(?<=\]\()[^):]+(?=\))/g) ?? [];
  const broken = links.filter((link) => {
    const [path, anchor] = link.split('#');
    const target = path === '' ? page : join(dirname(page), path);
    return !existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
  });
  return broken.map((link) => `${page}: the link to ${link} is broken`);
}

const docs = readdirSync('docs', { recursive: true }).map((file) => join('docs', file));
const pages = [...readdirSync('.'), ...docs].filter((file) => file.endsWith('.md'));
const blocks = new Map(pages.flatMap(blocksOf));
const faults = [...typeFaults(blocks), ...pages.flatMap(linkFaults)];
for (const fault of faults) console.error(fault);
console.log(`${blocks.size} code blocks in ${pages.length} pages, ${faults.length} faults`);
if (faults.length > 0) process.exitCode = 1;
