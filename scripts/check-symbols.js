// Usage: node scripts/check-symbols.js BINARY...
// Fails if a binary imports anything that Node 20 and its system libraries might lack, and so would not load wherever
// Node runs. A linker cannot tell, since an addon is linked with its imports from Node left open.
const { execFileSync } = require('node:child_process');
const { readFileSync } = require('node:fs');

/** The newest symbol versions that the official Linux builds of Node 20 need. */
const NEWEST = { GLIBC: '2.28', GLIBCXX: '3.4.21', CXXABI: '1.3.9', GCC: '4.2.0' };
/** The libraries that Node itself loads. */
const SYSTEM_LIBRARY = /^(lib(c|m|dl|pthread|stdc\+\+|gcc_s)\.|ld-linux|\/usr\/lib\/lib(System\.B|c\+\+\.1)\.dylib$)/;
/** OpenSSL is not among these: some builds of Node export none, so it is looked up at run time. */
const FROM_NODE = /^(napi|node_api|uv)_/;

const MACH_O_MAGIC = 0xfeedfacf;
const LC_SYMTAB = 0x2;
const LC_LOAD_DYLIB = 0xc;
const UNDEFINED_EXTERNAL = 0x1;
/** The library number of a symbol that is left to be looked up: zig's linker writes the first, Apple's the second. */
const NO_LIBRARY = [0, 0xfe];

function isTooNew(requirement) {
  const [, library, version] = /^([A-Z]+)_([\d.]+)$/.exec(requirement) ?? [];
  return !(library in NEWEST) || version.localeCompare(NEWEST[library], 'en', { numeric: true }) > 0;
}

/** A symbol that the linker found in no library has no type. */
function elfImports(binary) {
  const options = { encoding: 'utf8', env: { ...process.env, LC_ALL: 'C' }, maxBuffer: Infinity };
  const text = execFileSync('readelf', ['--wide', '--dynamic', '--dyn-syms', '--version-info', binary], options);
  const all = (pattern) => Array.from(text.matchAll(pattern), ([, found]) => found);
  const versions = all(/Name: (\S+) +Flags:/g).filter(isTooNew);
  return {
    libraries: all(/Shared library: \[(.+)\]/g),
    unresolved: all(/NOTYPE +GLOBAL +\w+ +UND (\S+)/g),
    tooNew: [...versions, ...all(/UND (\S+@\S+)/g).filter((symbol) => versions.includes(symbol.split('@')[1]))],
  };
}

/** The layouts are those of <mach-o/loader.h> and <mach-o/nlist.h>. The compiler holds macOS calls to their version. */
function machOImports(bytes) {
  const word = (at) => bytes.readUInt32LE(at);
  const text = (at) => bytes.toString('latin1', at, bytes.indexOf(0, at));
  const imports = { libraries: [], unresolved: [], tooNew: [] };
  for (let command = 32; command < 32 + word(20); command += word(command + 4)) {
    if (word(command) === LC_LOAD_DYLIB) imports.libraries.push(text(command + word(command + 8)));
    if (word(command) !== LC_SYMTAB) continue;
    const [symbols, count, names] = [8, 12, 16].map((field) => word(command + field));
    for (let symbol = symbols; symbol < symbols + 16 * count; symbol += 16) {
      if (bytes[symbol + 4] === UNDEFINED_EXTERNAL && NO_LIBRARY.includes(bytes[symbol + 7])) {
        imports.unresolved.push(text(names + word(symbol)).replace(/^_/, ''));
      }
    }
  }
  return imports;
}

/** Throws an error that names each library, version and symbol that might be missing. */
function checkSymbols(binary) {
  const bytes = readFileSync(binary);
  const { libraries, unresolved, tooNew } =
    bytes.readUInt32LE(0) === MACH_O_MAGIC ? machOImports(bytes) : elfImports(binary);
  const missing = [
    ...libraries.filter((library) => !SYSTEM_LIBRARY.test(library)),
    ...unresolved.filter((symbol) => !FROM_NODE.test(symbol)),
    ...tooNew,
  ];
  if (missing.length > 0) throw new Error(`${binary} needs what Node 20 does not: ${missing.join(', ')}`);
}

module.exports = { checkSymbols };

if (require.main === module) process.argv.slice(2).forEach(checkSymbols);
