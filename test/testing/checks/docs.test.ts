import { expect, test } from 'vitest';
import { compileProblems } from '../../../tools/checks/docs/compile.js';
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
