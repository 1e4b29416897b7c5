// Runs the suites on dist/ and prebuilds/, as unpacked from a tarball, in place of lib/ and a local build.
module.exports = {
  ...require('../../jest.config'),
  rootDir: '../..',
  resolver: '<rootDir>/test/package/packed-resolver.js',
};
