// An addon that does not load must fail the tests, and not leave them to node:net.
process.env.BUFDUPLEX_BACKEND ??= 'native';

module.exports = {
  roots: ['<rootDir>/test'],
  testMatch: ['**/*.test.ts'],
  // These need programs from outside npm: see the test:interop and test:package scripts.
  testPathIgnorePatterns: ['<rootDir>/test/(interop|package)/'],
  transform: { '\\.ts$': ['ts-jest', { tsconfig: { rootDir: '.' } }] },
  moduleNameMapper: { '^bufduplex$': '<rootDir>/lib', '^bufduplex/(node|http)$': '<rootDir>/lib/$1' },
  // Jest's default leaves a core free, and these tests spend much of their time waiting.
  maxWorkers: '100%',
  testTimeout: 60_000,
};
