import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { compileProblems } from '../../../tools/checks/docs/compile.js';
import { linkProblems, unlistedPages } from '../../../tools/checks/docs/links.js';
import { declaredNames, exampleSnippets, pageSnippets } from '../../../tools/checks/docs/snippets.js';

const text = (...lines) => lines.join('\n').replaceAll('~', '`');

test('the blocks of a page form one module, and an error is reported at its line of the page', () => {
  const page = text('~~~ts', 'const a = 1;', '~~~', '~~~sh', 'npm test', '~~~', '~~~ts', 'const b: string = a;', '~~~');
  const other = text('# Other', '~~~ts', 'await Promise.resolve(a);', '~~~');
  expect(compileProblems([...pageSnippets('page.md', page), ...pageSnippets('other.md', other)])).toEqual([
    "page.md:8: Type 'number' is not assignable to type 'string'.",
    "other.md:3: Cannot find name 'a'.",
  ]);
});

test('blocks that are saved as files import each other', () => {
  const file = (name, ...code) => [`Save this as ~src/${name}~:`, '', '~~~ts', ...code, '~~~'];
  const page = text(
    ...file('one.ts', 'export const a = 1;'),
    ...file('two.ts', "import { a } from './one.js';", 'const b: string = a;'),
  );
  expect(compileProblems(pageSnippets('page.md', page))).toEqual([
    "page.md:10: Type 'number' is not assignable to type 'string'.",
  ]);
});

test('each example is a module of its own, on the lines it has in the source', () => {
  const example = (code) => [' * @example', ' * ~~~ts', ` * ${code}`, ' * ~~~'];
  const source = text('', '/**', ...example('@Entity() class A {}'), ...example('second();'), ' */');
  expect(exampleSnippets('a.ts', source).map(({ code }) => code)).toEqual([
    `${'\n'.repeat(4)}@Entity() class A {}`,
    `${'\n'.repeat(8)}second();`,
  ]);
});

test('an example with no fence cannot go unchecked', () => {
  expect(() => exampleSnippets('a.ts', text('/**', ' * @example', ' * run();', ' */'))).toThrow('a.ts:2');
});

test("only an example's top-level names hide those of the prelude", () => {
  const code = "import a, { x as b } from 'm'; const { y: c, z: [d] } = f(); class E {} function f(no) { let nor; }";
  expect([...declaredNames(code)]).toEqual(['a', 'b', 'c', 'd', 'E', 'f']);
});

function manualOf(pages) {
  const root = mkdtempSync(join(tmpdir(), 'tacit-manual-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  mkdirSync(join(root, 'docs'));
  for (const [name, page] of Object.entries(pages)) writeFileSync(join(root, name), page);
  return root;
}

test('a link must lead to a file and a heading that exist', () => {
  const root = manualOf({
    'README.md': text("## A runner's ~hooks~", '## Twice', '## Twice', '~~~sh', '# comment', '~~~'),
    'docs/page.md': text(
      '# Own',
      '[a](../README.md#a-runners-hooks) [b](../README.md#twice-1) [c](#own) [d](https://example.com) ~[e](code)~',
      '[f](gone.md)',
      '[g](../README.md#comment)',
    ),
  });
  expect(linkProblems(root, 'docs/page.md')).toEqual([
    'docs/page.md:3: the link to gone.md leads nowhere',
    'docs/page.md:4: the link to ../README.md#comment leads nowhere',
  ]);
});

test('the README must link to every page', () => {
  const root = manualOf({ 'README.md': '[Listed](docs/listed.md)' });
  expect(unlistedPages(root, ['README.md', 'docs/listed.md', 'docs/lost.md'])).toEqual([
    'README.md: no link leads to docs/lost.md',
  ]);
});
