const js = require('@eslint/js');
const { defineConfig } = require('eslint/config');
const globals = require('globals');
const ts = require('typescript-eslint');

/** The folders of lib/, from the bottom up. Each may import only from those before it. */
const FOLDERS = [
  ...['time', 'bytes', 'locks', 'transport', 'drivers', 'core', 'handles', 'web', 'codec', 'relay'],
  ...['addon', 'backends', 'tls', 'proxy', 'socket', 'node', 'http', 'register'],
];

function importsOnlyFrom(files, allowed) {
  const barred = FOLDERS.filter((folder) => !allowed.includes(folder));
  const regex = `^(\\.|\\.\\.(/\\.\\.)*)/(${barred.join('|')})/`;
  const message = 'Imports point down: see docs/architecture.md.';
  return { files, rules: { 'no-restricted-imports': ['error', { patterns: [{ regex, message }] }] } };
}

/** The addon is reached through a back end, except by TLS, which has a native side of its own. */
function foldersBelow(folder) {
  const below = FOLDERS.slice(0, FOLDERS.indexOf(folder) + 1);
  return ['addon', 'backends', 'tls'].includes(folder) ? below : below.filter((each) => each !== 'addon');
}

/** The compiler leaves such a field out until it is assigned, so objects of one class would differ in shape. */
const uninitialisedField = {
  selector:
    'PropertyDefinition[value=null][declare!=true][readonly!=true][definite!=true]:has(TSUndefinedKeyword, TSUnknownKeyword)',
  message: 'Give the field a first value, even if that is undefined.',
};

module.exports = defineConfig(
  { ignores: ['build*/', 'dist/', 'out/', 'coverage/', 'prebuilds/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['lib/**/*.ts', 'examples/**/*.ts'],
    extends: [ts.configs.strictTypeChecked],
    languageOptions: { parserOptions: { project: './tsconfig.json', tsconfigRootDir: __dirname } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/no-unnecessary-condition': ['error', { allowConstantLoopConditions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreUsingDeclarations: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      // A signal's reason and a transport's error are passed on as they came, whatever they are.
      '@typescript-eslint/only-throw-error': 'off',
      '@typescript-eslint/prefer-promise-reject-errors': 'off',
    },
  },
  { files: ['lib/**/*.ts'], rules: { 'no-restricted-syntax': ['error', uninitialisedField] } },
  { ...importsOnlyFrom(['lib/*.ts'], []), ignores: ['lib/index.ts'] },
  FOLDERS.map((folder) => importsOnlyFrom([`lib/${folder}/**/*.ts`], foldersBelow(folder))),
  {
    // Elsewhere the objects that are assigned to are often Node's own.
    files: ['lib/{core,handles,relay,codec,web,socket}/**/*.ts'],
    // The queue links its own entries.
    ignores: ['lib/core/write-queue.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        uninitialisedField,
        {
          selector: 'AssignmentExpression > MemberExpression.left[computed=false][object.type!="ThisExpression"]',
          message: "Only an object's own methods assign its fields.",
        },
      ],
    },
  },
  {
    files: ['test/**/*.ts'],
    extends: [ts.configs.recommended],
    languageOptions: { globals: globals.jest },
    rules: {
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreUsingDeclarations: true }],
    },
  },
);
