// Usage: node scripts/check-symbols.js BINARY...
// Fails if a binary needs a newer glibc or libstdc++ than Node 20 does, and so would not load wherever Node runs.
const { execFileSync } = require('node:child_process');

/** The newest symbol versions that the official Linux builds of Node 20 need. */
const NEWEST = { GLIBC: '2.28', GLIBCXX: '3.4.21', CXXABI: '1.3.9', GCC: '4.2.0' };

function isTooNew(requirement) {
  const [, library, version] = /^([A-Z]+)_([\d.]+)$/.exec(requirement) ?? [];
  return !(library in NEWEST) || version.localeCompare(NEWEST[library], 'en', { numeric: true }) > 0;
}

function readElf(part, binary) {
  const options = { encoding: 'utf8', env: { ...process.env, LC_ALL: 'C' }, maxBuffer: Infinity };
  return execFileSync('readelf', ['--wide', part, binary], options);
}

/** Throws an error that names each version that is too new, and the symbols that need it. */
function checkSymbols(binary) {
  const tooNew = (readElf('--version-info', binary).match(/(?<=Name: )\S+(?= +Flags:)/g) ?? []).filter(isTooNew);
  if (tooNew.length === 0) return;
  const words = readElf('--dyn-syms', binary).split(/\s+/);
  const symbols = words.filter((word) => tooNew.includes(word.split('@')[1]));
  throw new Error(`${binary} needs ${tooNew.join(', ')}, which Node 20 does not, for ${symbols.join(', ')}`);
}

module.exports = { checkSymbols };

if (require.main === module) process.argv.slice(2).forEach(checkSymbols);
