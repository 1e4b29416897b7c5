module.exports = {
  ...require('../../jest.config'),
  rootDir: '../..',
  roots: ['<rootDir>/test/package'],
  testPathIgnorePatterns: [],
  globalSetup: '<rootDir>/test/package/setup.ts',
  globalTeardown: '<rootDir>/test/package/teardown.ts',
  testTimeout: 600_000,
  verbose: true,
};
