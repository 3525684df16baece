import { expect, test } from 'vitest';
import { importProblems } from '../../../tools/checks/imports/rules.js';

const problems = (files: Record<string, string>) => importProblems(new Map(Object.entries(files)));
const across = (from, to) => problems({ [`${from}/a.ts`]: `import '../${to}/b.js';`, [`${to}/b.ts`]: '' });

test.each([
  ['query', 'codec'],
  ['gateway', 'tracing'],
  ['repository', 'gateway'],
  ['database', 'files'],
  ['files', 'database'],
  ['cli', 'testing'],
])('%s may import %s', (from, to) => {
  expect(across(from, to)).toEqual([]);
});

test.each([
  ['errors', 'schema'],
  ['schema', 'codec'],
  ['query', 'context'],
  ['transaction', 'schema'],
  ['gateway', 'query'],
  ['context', 'transaction'],
  ['repository', 'database'],
  ['database', 'testing'],
])('%s may not import %s', (from, to) => {
  expect(across(from, to)).toEqual([`src/${from}/a.ts: ${from} may not import ${to} (../${to}/b.js)`]);
});

test.each([
  "import { type B } from './b.js';",
  "export * from './b.js';",
  "type B = import('./b.js').B;",
  "const load = () => import('./b.js');",
])('a cycle through %s is found', (text) => {
  expect(problems({ 'codec/a.ts': text, 'codec/b.ts': "import './a.js';" })).toEqual([
    'import cycle: codec/a.ts → codec/b.ts → codec/a.ts',
  ]);
});

test('import type may close a cycle inside a folder, and may not cross the layers', () => {
  const text = "import type { B } from './b.js'; import type { C } from '../query/c.js';";
  expect(problems({ 'codec/a.ts': text, 'codec/b.ts': "import './a.js';", 'query/c.ts': '' })).toEqual([
    'src/codec/a.ts: codec may not import query (../query/c.js)',
  ]);
});

test('a feature that the database imports may not import the database, through any file', () => {
  const files = {
    'database/a.ts': "import '../files/a.js';",
    'database/b.ts': '',
    'files/a.ts': '',
    'files/b.ts': "import '../database/b.js';",
  };
  expect(problems(files)).toEqual(['import cycle: database → files → database']);
});

test('only the context uses AsyncLocalStorage and promise hooks, though others may mention them', () => {
  const files = {
    'context/a.ts': "import { AsyncLocalStorage } from 'node:async_hooks';",
    'gateway/a.ts': "import { AsyncLocalStorage as Storage } from 'node:async_hooks';",
    'gateway/b.ts': "import v8 from 'node:v8'; v8.promiseHooks.onInit(() => {});",
    'gateway/c.ts': '// AsyncLocalStorage',
  };
  expect(problems(files)).toEqual([
    'src/gateway/a.ts: only context may use AsyncLocalStorage',
    'src/gateway/b.ts: only context may use promiseHooks',
  ]);
});

test('a new folder, the package name and a path out of src do not get around the rules', () => {
  expect(problems({ 'utils/a.ts': '', 'codec/a.ts': "import 'tacit-odm'; import '../../test/a.js';" })).toEqual([
    expect.stringContaining('utils has no place'),
    expect.stringContaining('by a relative path'),
    expect.stringContaining('is not a file in src'),
  ]);
});
