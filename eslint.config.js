import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import tseslint from 'typescript-eslint';

const off = (...rules) => Object.fromEntries(rules.map((rule) => [`@typescript-eslint/${rule}`, 'off']));
const UNTYPED = off(
  'explicit-function-return-type',
  'no-unsafe-argument',
  'no-unsafe-assignment',
  'no-unsafe-call',
  'no-unsafe-member-access',
  'no-unsafe-return',
);

const REAL_TIME = 'Test runners fake this. Import it from src/runtime.';
const TIMERS =
  'setTimeout clearTimeout setInterval clearInterval setImmediate clearImmediate queueMicrotask performance';
const notInstanceOf = (classes, remedy) => ({
  selector: `BinaryExpression[operator="instanceof"] > .right:matches([name=${classes}], [property.name=${classes}])`,
  message: `The value may come from another copy of the driver. ${remedy}`,
});
const DRIVER_CLASSES = notInstanceOf('/^(Mongo|BSON)[A-Z]/', 'Use isDriverError or isServerError.');
const BSON_CLASSES = notInstanceOf(
  '/^(ObjectId|Decimal128|UUID|Binary|Long|Int32|Double|Timestamp)$/',
  'Use bsonTypeOf.',
);

export default defineConfig(
  globalIgnores(['dist', 'coverage', '.tacit', 'docs/reference']),
  js.configs.recommended,
  tseslint.configs.recommendedTypeChecked,
  {
    languageOptions: {
      parserOptions: {
        projectService: { allowDefaultProject: ['*.config.js', '*.config.ts', 'scripts/*.js'] },
        tsconfigRootDir: import.meta.dirname,
      },
    },
    linterOptions: { reportUnusedDisableDirectives: 'error' },
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      'no-undef': 'off',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', varsIgnorePattern: '^_', ignoreRestSiblings: true },
      ],
      // A caught error is passed on as the same object, whatever it is.
      '@typescript-eslint/prefer-promise-reject-errors': ['error', { allowThrowingUnknown: true }],
    },
  },
  {
    files: ['src/**'],
    ignores: ['src/runtime/**'],
    rules: {
      'no-restricted-globals': ['error', ...TIMERS.split(' ').map((name) => ({ name, message: REAL_TIME }))],
      'no-restricted-imports': [
        'error',
        ...['node:timers', 'node:timers/promises'].map((name) => ({ name, message: REAL_TIME })),
      ],
      'no-restricted-properties': [
        'error',
        ...['nextTick', 'hrtime'].map((property) => ({ object: 'process', property, message: REAL_TIME })),
      ],
      'no-restricted-syntax': ['error', DRIVER_CLASSES, BSON_CLASSES],
    },
  },
  {
    // These turn another copy's values into ours, so they must ask which they have.
    files: ['src/codec/types/{casts,scalar-codecs}.ts'],
    rules: { 'no-restricted-syntax': ['error', DRIVER_CLASSES] },
  },
  { files: ['**/*.{js,mjs,cjs}'], rules: UNTYPED },
  { files: ['**/*.cjs'], rules: off('no-require-imports') },
  {
    // Tests carry no annotations, and pass wrong values on purpose.
    files: ['test/**'],
    rules: {
      ...UNTYPED,
      ...off(
        'ban-ts-comment',
        'no-base-to-string',
        'no-empty-object-type',
        'no-explicit-any',
        'no-unsafe-enum-comparison',
        'no-unsafe-function-type',
        'no-unused-expressions',
        'only-throw-error',
        'prefer-promise-reject-errors',
        'require-await',
        'restrict-plus-operands',
        'restrict-template-expressions',
        'unbound-method',
      ),
      'require-yield': 'off',
    },
  },
);
