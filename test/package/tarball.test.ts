import { readdirSync, readFileSync, writeFileSync } from 'node:fs';

import { executable } from './executables';
import { inWorkspace, prebuilt, repository, run, tarball } from './workspace';

async function linesOf(command) {
  return (await run(command, repository())).stdout.trim().split('\n');
}

const checkSymbols = (...binaries) => run(['node', 'scripts/check-symbols.js', ...binaries], repository());

describe('the tarball', () => {
  let files;
  beforeAll(async () => {
    files = (await linesOf(['tar', '-tzf', tarball()])).map((file) => file.replace('package/', ''));
  });

  test('holds the JavaScript, the types, the native sources and both binaries', () => {
    const entries = ['dist', 'dist/node', 'dist/http'].flatMap((entry) => [`${entry}/index.js`, `${entry}/index.d.ts`]);
    const sources = readdirSync(repository('native')).map((file) => `native/${file}`);
    expect(files).toEqual(expect.arrayContaining([...entries, ...sources, 'binding.gyp', 'CMakeLists.txt', 'LICENSE']));
    expect(files.filter((file) => file.endsWith('.node')).sort()).toEqual([prebuilt('arm64'), prebuilt('x64')]);
  });

  test('holds no tests, examples or leftovers of a build', () => {
    expect(files.filter((file) => /^(test|lib|examples|out|bench|build[^/]*)\/|\.(o|map|tgz)$/.test(file))).toEqual([]);
  });

  test('is clean by publint', async () => {
    expect((await linesOf(['npx', 'publint', '--strict', tarball()])).join('\n')).toContain('All good');
  });

  test('is clean by attw', async () => {
    expect((await linesOf(['npx', 'attw', '--no-definitely-typed', tarball()])).join('\n')).toContain('No problems');
  });
});

describe.each([
  ['x64', 'X86-64'],
  ['arm64', 'AArch64'],
])('the binary for %s', (arch, machine) => {
  test('is for that machine, and stripped', async () => {
    const { stdout } = await run(['readelf', '--file-header', '--sections', '--wide', prebuilt(arch)], repository());
    expect(stdout).toContain(machine);
    expect(stdout).toContain('.dynsym');
    expect(stdout).not.toMatch(/\.symtab|\.debug_/);
  });

  test('needs no newer libraries than Node 20', () => checkSymbols(prebuilt(arch)));
});

describe('the check of library versions', () => {
  test('allows all that Node 20 needs', () => checkSymbols(executable('Node 20'), executable('Node 20 for arm64')));

  test.each([
    ['glibc', '#include <unistd.h>\nint f() { return gettid(); }', 'gettid@GLIBC_2.30'],
    ['libstdc++', '#include <filesystem>\nauto f() { return std::filesystem::current_path(); }', '@GLIBCXX_3.4.26'],
  ])('fails a binary that needs a newer %s', async (library, source, symbol) => {
    writeFileSync(inWorkspace(`${library}.cpp`), source);
    await run(['g++', '-std=c++20', '-shared', '-fPIC', `${library}.cpp`, '-o', `${library}.node`], inWorkspace());
    await expect(checkSymbols(inWorkspace(`${library}.node`))).rejects.toThrow(symbol);
  });
});

describe('the repository', () => {
  test('holds no binary, and ignores those that packing makes', async () => {
    const files = await linesOf(['git', 'ls-files', '--cached', '--others', '--exclude-standard', ':!node_modules']);
    expect(files).toContain('binding.gyp');
    expect(files.filter((file) => readFileSync(repository(file)).includes(0))).toEqual([]);
  });

  test('justifies each runtime dependency', () => {
    const { dependencies } = JSON.parse(readFileSync(repository('package.json'), 'utf8'));
    const architecture = readFileSync(repository('docs/architecture.md'), 'utf8');
    expect(Object.keys(dependencies).filter((name) => !architecture.includes(name))).toEqual([]);
  });

  test('ties its lock file to no registry', () => {
    expect(readFileSync(repository('package-lock.json'), 'utf8')).not.toMatch(/"resolved":/);
  });
});
