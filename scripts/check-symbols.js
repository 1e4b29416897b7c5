// Usage: node scripts/check-symbols.js BINARY...
// Fails if a binary needs a newer glibc or libstdc++ than Node 20 does, and so would not load wherever Node runs.
const { execFileSync } = require('node:child_process');

/** The newest symbol versions that the official Linux builds of Node 20 need. */
const NEWEST = { GLIBC: '2.28', GLIBCXX: '3.4.21', CXXABI: '1.3.9', GCC: '4.2.0' };

function isTooNew(requirement) {
  const [, library, version] = /^([A-Z]+)_([\d.]+)$/.exec(requirement) ?? [];
  return !(library in NEWEST) || version.localeCompare(NEWEST[library], 'en', { numeric: true }) > 0;
}

/** Throws an error that names each requirement that is too new, and the symbols that cause it. */
function checkSymbols(binary) {
  const listing = execFileSync('readelf', ['--wide', '--dyn-syms', '--version-info', binary], {
    encoding: 'utf8',
    env: { ...process.env, LC_ALL: 'C' },
    maxBuffer: Infinity,
  });
  const requirements = Array.from(listing.matchAll(/Name: (\S+) +Flags:/g), ([, name]) => name);
  const words = listing.split(/\s+/);
  const faults = requirements.filter(isTooNew).map((requirement) => {
    const symbols = words.filter((word) => word.endsWith(`@${requirement}`));
    return symbols.length > 0 ? symbols.join(', ') : requirement;
  });
  if (faults.length > 0) throw new Error(`${binary} needs newer libraries than Node 20 does: ${faults.join(', ')}`);
}

module.exports = { checkSymbols };

if (require.main === module) process.argv.slice(2).forEach(checkSymbols);
