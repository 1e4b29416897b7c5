import { appendFileSync, cpSync, mkdtempSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { inWorkspace, repository, run } from './workspace';

let copy;
beforeEach(() => {
  copy = mkdtempSync(inWorkspace('changed-'));
  for (const part of ['package.json', 'lib', 'dist', 'docs'])
    cpSync(repository(part), join(copy, part), { recursive: true });
  symlinkSync(repository('node_modules'), join(copy, 'node_modules'));
});

const append = (file, text) => appendFileSync(join(copy, file), text);
const replace = (file, from, to) =>
  writeFileSync(join(copy, file), readFileSync(join(copy, file), 'utf8').replace(from, to));

/** The lines that a script prints as it fails on the changed copy. */
async function complaintsOf(script) {
  const outcome = await run(['node', repository('scripts', script)], copy).catch((error) => error);
  expect(outcome).toBeInstanceOf(Error);
  return outcome.message.split('\n');
}

function changeTheApi() {
  append('dist/http/index.d.ts', 'export type Novelty = string;');
  replace('dist/cancel.d.ts', 'interface WaitOptions {', 'interface WaitOptions { patience?: number;');
}

test('the API report notices a new export and a new option', async () => {
  changeTheApi();
  expect(await complaintsOf('api-report.js')).toEqual(
    expect.arrayContaining(['+type Novelty', '+    patience?: number;']),
  );
});

test('the reference is held to the exports, the options and the error codes', async () => {
  changeTheApi();
  append('lib/errors.ts', "codedError('ERR_NOVEL', 'New');");
  append('docs/reference/errors.md', 'It takes patience, and fails with `ERR_BYGONE`.');
  const faults = ['Novelty is missing', 'patience is missing', 'ERR_NOVEL is missing', 'ERR_BYGONE is not in lib/'];
  expect(await complaintsOf('check-reference.js')).toEqual(
    expect.arrayContaining(faults.map((fault) => `docs/reference: ${fault}`)),
  );
});

test('ill-typed code and a broken link in the docs are found', async () => {
  const code = "```ts\nimport { socketPair } from 'bufduplex';\nsocketPair({ noDelay: 'yes' });\n```\n";
  append('docs/reference/novel.md', `# Novel\n\n${code}\n[Here](#novel), [not here](../reference.md#nowhere)\n`);
  expect((await complaintsOf('check-docs.js')).filter((line) => line.includes('novel.md'))).toEqual([
    expect.stringMatching(/^docs\/reference\/novel.md:5: .*'string' is not assignable/),
    'docs/reference/novel.md: the link to ../reference.md#nowhere is broken',
  ]);
});
