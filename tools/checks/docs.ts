// The code in the README, the manual and the doc comments compiles. Arguments narrow it to files that start with them.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { compileProblems } from './docs/compile.js';
import { exampleSnippets, pageSnippets } from './docs/snippets.js';
import { readSources } from './support/files.js';
import { report, ROOT } from './support/run.js';

const prefixes = process.argv.slice(2);
const wanted = (file: string): boolean => prefixes.length === 0 || prefixes.some((prefix) => file.startsWith(prefix));

const manual = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
const pages = ['README.md', ...manual.map((name) => `docs/${name}`)]
  .filter(wanted)
  .flatMap((file) => pageSnippets(file, readFileSync(join(ROOT, file), 'utf8')));
const examples = [...readSources()]
  .filter(([file]) => wanted(`src/${file}`))
  .flatMap(([file, text]) => exampleSnippets(`src/${file}`, text));

const snippets = [...pages, ...examples];
report(
  snippets.length === 0 ? ['There is no code to check.'] : compileProblems(snippets),
  `the code of ${pages.length} pages and ${examples.length} examples`,
);
