const { join, resolve, sep } = require('node:path');

const ROOT = resolve(__dirname, '../..');
const LIB = join(ROOT, 'lib') + sep;

/** A jest resolver that gives each module of lib/ from dist/. */
module.exports = (request, options) => {
  const file = options.defaultResolver(request, options);
  return file.startsWith(LIB) ? join(ROOT, 'dist', file.slice(LIB.length).replace(/\.ts$/, '.js')) : file;
};
