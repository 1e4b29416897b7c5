// Usage: node scripts/prebuild.js [TARGET...]   builds each target, by default all, into prebuilds/ with zig
//        node scripts/prebuild.js --host        builds this machine's with its own compiler, unless it is there already
const { execFile, execFileSync, spawnSync } = require('node:child_process');
const { createHash } = require('node:crypto');
const { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { availableParallelism } = require('node:os');
const { dirname, join, resolve, sep } = require('node:path');
const { promisify } = require('node:util');

const { checkSymbols } = require('./check-symbols');

const ROOT = resolve(__dirname, '..');
const PREBUILDS = join(ROOT, 'prebuilds');
const OBJECTS = join(ROOT, 'build-prebuild');

/** zig's name for each target, with the oldest system that Node 20 runs on. */
const TRIPLES = {
  'linux-x64-glibc': 'x86_64-linux-gnu.2.28',
  'linux-arm64-glibc': 'aarch64-linux-gnu.2.28',
  'linux-x64-musl': 'x86_64-linux-musl',
  'linux-arm64-musl': 'aarch64-linux-musl',
  'darwin-x64': 'x86_64-macos.11.0',
  'darwin-arm64': 'aarch64-macos.11.0',
};

const FLAGS = [
  ...['-std=c++20', '-O3', '-fPIC', '-ffunction-sections', '-fvisibility=hidden', '-fno-exceptions', '-fno-rtti'],
  ...['-DNAPI_VERSION=8', '-DNAPI_DISABLE_CPP_EXCEPTIONS', '-DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS'],
];

function nativeFiles() {
  return readdirSync(join(ROOT, 'native'), { recursive: true })
    .filter((file) => /\.(cpp|h)$/.test(file))
    .map((file) => join('native', file))
    .sort();
}

/** Where lib/addon/binary.ts looks. */
function binaryOf(target) {
  const [platform, arch, ...libc] = target.split('-');
  return join(PREBUILDS, `${platform}-${arch}`, ['bufduplex', ...libc, 'node'].join('.'));
}

function hostTarget() {
  const target = `${process.platform}-${process.arch}`;
  if (process.platform !== 'linux') return target;
  return `${target}-${process.report.getReport().header.glibcVersionRuntime ? 'glibc' : 'musl'}`;
}

/** Those of the running Node, where it has them. Otherwise node-gyp downloads them. */
function nodeHeaders() {
  const local = join(process.env.npm_config_nodedir ?? resolve(process.execPath, '../..'), 'include/node');
  if (existsSync(join(local, 'uv.h'))) return local;
  const folder = join(OBJECTS, 'headers');
  execFileSync(process.execPath, [
    require.resolve('node-gyp/bin/node-gyp.js'),
    'install',
    '--ensure',
    '--devdir',
    folder,
  ]);
  return join(folder, process.versions.node, 'include/node');
}

/** A binary of other sources would not fit the JavaScript that it is packed with. */
function removeStaleBinaries() {
  const hash = createHash('sha256');
  for (const file of nativeFiles()) hash.update(readFileSync(join(ROOT, file)));
  const [stamp, digest] = [join(PREBUILDS, 'sources.sha256'), hash.digest('hex')];
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return;
  if (existsSync(PREBUILDS)) console.error('native/ has changed, so the binaries in prebuilds/ are removed.');
  rmSync(PREBUILDS, { recursive: true, force: true });
  mkdirSync(PREBUILDS);
  writeFileSync(stamp, digest);
}

async function run([program, ...args]) {
  const { stderr } = await promisify(execFile)(program, args, { cwd: ROOT });
  process.stderr.write(stderr);
}

/** `compiler` and `linker` are the starts of commands. */
async function build(target, { compiler, linker, runtime = [] }) {
  console.error(`Building ${target}`);
  const linux = target.startsWith('linux');
  const otherPlatform = linux ? 'platform_posix.cpp' : 'platform_linux.cpp';
  const own = nativeFiles().filter((file) => file.endsWith('.cpp') && !file.endsWith(otherPlatform));
  const sources = [...runtime, ...own];
  const headers = [nodeHeaders(), resolve(require('node-addon-api').include_dir)].flatMap((path) => ['-isystem', path]);
  const objectOf = (source) => join(OBJECTS, target, `${source.replaceAll(sep, '-')}.o`);
  for (const folder of [join(OBJECTS, target), dirname(binaryOf(target))]) mkdirSync(folder, { recursive: true });

  const queue = sources.values();
  const work = async () => {
    for (const source of queue) await run([...compiler, ...FLAGS, ...headers, '-c', source, '-o', objectOf(source)]);
  };
  await Promise.all(Array.from({ length: availableParallelism() }, work));
  const linking = linux
    ? ['-Wl,--gc-sections']
    : ['-Wl,-dead_strip,-install_name,bufduplex.node', '-undefined', 'dynamic_lookup'];
  await run([...linker, '-O3', '-s', '-shared', ...linking, ...sources.map(objectOf), '-o', binaryOf(target)]);
}

/** The folder of the C++ library's sources. */
function zigLibcxx() {
  const { stdout, error } = spawnSync('zig', ['env'], { cwd: ROOT, encoding: 'utf8' });
  if (error) throw new Error('This needs zig 0.15 on the PATH. "npm pack" alone packs a binary for this machine.');
  return resolve(ROOT, /lib_dir"? *[=:] *"(.+)"/.exec(stdout)[1], 'libcxx/src');
}

async function buildWithZig(target) {
  const zig = (language) => ['zig', language, '-target', TRIPLES[target]];
  // The addon's operator new must not replace Node's, nor be replaced by it.
  const compiler = [...zig('c++'), '-g0', '-fvisibility-global-new-delete=force-hidden', '-idirafter', zigLibcxx()];
  try {
    await build(target, { compiler, linker: zig('cc'), runtime: ['scripts/libcxx.cc'] });
    checkSymbols(binaryOf(target));
  } catch (error) {
    rmSync(binaryOf(target), { force: true });
    throw error;
  }
}

async function buildForHost() {
  const target = hostTarget();
  if (process.platform === 'win32' || existsSync(binaryOf(target))) return;
  const compiler = (process.env.CXX ?? 'c++').split(' ');
  await build(target, { compiler, linker: compiler });
  try {
    checkSymbols(binaryOf(target));
  } catch (error) {
    console.error(`This binary may not load on older systems. ${error.message}`);
  }
}

async function main(args) {
  const unknown = args.find((arg) => arg !== '--host' && !Object.hasOwn(TRIPLES, arg));
  if (unknown !== undefined) throw new Error(`${unknown} is none of the targets: ${Object.keys(TRIPLES).join(', ')}`);
  removeStaleBinaries();
  if (args.includes('--host')) return buildForHost();
  for (const target of args.length > 0 ? args : Object.keys(TRIPLES)) await buildWithZig(target);
}

main(process.argv.slice(2)).catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
