import { appendFileSync, cpSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, delimiter, join } from 'node:path';

import { executable } from './executables';
import { install, inWorkspace, prebuilt, relayedBy, reportOf, repository, run, tarball } from './workspace';

const LINUX = ['x64', 'arm64'].flatMap((arch) => ['glibc', 'musl'].map((libc) => prebuilt(arch, libc)));
const MACOS = ['x64', 'arm64'].map((arch) => `prebuilds/darwin-${arch}/bufduplex.node`);

async function linesOf(command) {
  return (await run(command, repository())).stdout.trim().split('\n');
}

const checkSymbols = (...binaries) => run(['node', 'scripts/check-symbols.js', ...binaries], repository());

describe('the tarball', () => {
  let files;
  beforeAll(async () => {
    files = (await linesOf(['tar', '-tzf', tarball()])).map((file) => file.replace('package/', ''));
  });

  test('holds the JavaScript, the types, the native sources and all six binaries', () => {
    const entries = ['dist', 'dist/node', 'dist/http'].flatMap((entry) => [`${entry}/index.js`, `${entry}/index.d.ts`]);
    const sources = readdirSync(repository('native'), { recursive: true }).flatMap((file) =>
      file.includes('.') ? `native/${file}` : [],
    );
    expect(files).toEqual(expect.arrayContaining([...entries, ...sources, 'binding.gyp', 'CMakeLists.txt', 'LICENSE']));
    expect(files.filter((file) => file.endsWith('.node')).sort()).toEqual([...LINUX, ...MACOS].sort());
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

describe('the binaries', () => {
  test.each(LINUX)('%s is for its machine, and stripped', async (binary) => {
    const { stdout } = await run(['readelf', '--file-header', '--sections', '--wide', binary], repository());
    expect(stdout).toContain(binary.includes('x64') ? 'X86-64' : 'AArch64');
    expect(stdout).toContain('.dynsym');
    expect(stdout).not.toMatch(/\.symtab|\.debug_/);
  });

  test.each(MACOS)('%s is a Mach-O file for its machine', (binary) => {
    const header = readFileSync(repository(binary)).toString('hex', 0, 8);
    expect(header).toBe(binary.includes('x64') ? 'cffaedfe07000001' : 'cffaedfe0c000001');
  });

  test('import nothing that Node 20 might lack', () => checkSymbols(...LINUX, ...MACOS));

  test("are built from sources that need none of the kernel's headers", async () => {
    const grep = ['grep', '-rnE', '#include <(linux|asm)/', 'native'];
    await expect(run(grep, repository())).rejects.toThrow(/^Command failed: .*\s*$/);
  });
});

describe('the check of imports', () => {
  const zigFor = (target, ...options) => ['zig', 'cc', '-x', 'c', '-O2', '-target', target, ...options];
  const OPENSSL = 'int SSL_read(void);\nint f(void) { return SSL_read(); }';

  test('allows all that Node 20 needs', () => checkSymbols(executable('Node 20'), executable('Node 20 for arm64')));

  test.each([
    ['a newer glibc', ['g++'], '#include <unistd.h>\nint f() { return gettid(); }', 'gettid@GLIBC_2.30'],
    [
      'a newer libstdc++',
      ['g++'],
      '#include <filesystem>\nauto f() { return std::filesystem::current_path(); }',
      '@GLIBCXX_3.4.26',
    ],
    ['another library', ['g++', '-Wl,--no-as-needed', '-lresolv'], '', 'libresolv.so.2'],
    ['an unknown symbol on musl', zigFor('x86_64-linux-musl'), OPENSSL, 'SSL_read'],
    ['an unknown symbol on macOS', zigFor('aarch64-macos.11.0', '-undefined', 'dynamic_lookup'), OPENSSL, 'SSL_read'],
  ])('fails a binary that needs %s', async (_name, compiler, source, symbol) => {
    writeFileSync(inWorkspace('needy.cpp'), source);
    await run([...compiler, '-shared', '-fPIC', 'needy.cpp', '-o', 'needy.node'], inWorkspace());
    await expect(checkSymbols(inWorkspace('needy.node'))).rejects.toThrow(symbol);
  });
});

test('without zig, npm pack drops the binaries of older sources, and builds one for this machine', async () => {
  const clone = inWorkspace('clone');
  await run(['git', 'clone', repository(), clone], inWorkspace());
  symlinkSync(repository('node_modules'), join(clone, 'node_modules'));
  cpSync(repository('prebuilds'), join(clone, 'prebuilds'), { recursive: true });
  appendFileSync(join(clone, 'native/addon.cpp'), '// Changed.\n');
  const folders = process.env.PATH.split(delimiter).filter((folder) => !existsSync(join(folder, 'zig')));
  const env = { PATH: folders.join(delimiter) };
  await expect(run(['node', 'scripts/prebuild.js'], clone, env)).rejects.toThrow('This needs zig');
  const { stderr } = await run(['npm', 'pack'], clone, env);

  const packed = join(clone, basename(tarball()));
  const binaries = (await linesOf(['tar', '-tzf', packed])).filter((file) => file.endsWith('.node'));
  expect(binaries).toEqual([`package/${prebuilt()}`]);
  const portable = await checkSymbols(join(clone, prebuilt())).then(Boolean, () => false);
  expect(stderr.includes('may not load on older systems')).toBe(!portable);
  const project = await install(['--ignore-scripts', packed]);
  expect(await reportOf(['node', 'by-require.cjs'], project)).toEqual(relayedBy(project, prebuilt()));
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
