// The code in the manual and the doc comments compiles, and the manual's links lead somewhere.
// Arguments narrow it to files that start with them.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { compileProblems } from './docs/compile.js';
import { linkProblems, unlistedPages } from './docs/links.js';
import { manualPages } from './docs/pages.js';
import { exampleSnippets, pageSnippets } from './docs/snippets.js';
import { readSources } from './support/files.js';
import { report, ROOT } from './support/run.js';

const prefixes = process.argv.slice(2);
const wanted = (file: string): boolean => prefixes.length === 0 || prefixes.some((prefix) => file.startsWith(prefix));

const manual = manualPages().filter(wanted);
const deadLinks = manual.flatMap((page) => linkProblems(ROOT, page));
report([...deadLinks, ...unlistedPages(ROOT, manual)], `the links of ${manual.length} pages`);

const pages = manual.flatMap((file) => pageSnippets(file, readFileSync(join(ROOT, file), 'utf8')));
const examples = [...readSources()]
  .filter(([file]) => wanted(`src/${file}`))
  .flatMap(([file, text]) => exampleSnippets(`src/${file}`, text));

const snippets = [...pages, ...examples];
report(
  snippets.length === 0 ? ['There is no code to check.'] : compileProblems(snippets),
  `the code of ${new Set(pages.map(({ file }) => file)).size} pages and ${examples.length} examples`,
);
