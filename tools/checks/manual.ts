// The tutorial works as it is printed, from an empty folder, and each recipe passes its own test in that project.
import assert from 'node:assert/strict';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { findBinary } from '../../src/testing/server/binary.js';
import { type Block, codeBlocks, manualPages } from './docs/pages.js';
import { testsPassed, Tutorial } from './docs/tutorial.js';
import { withTarball } from './support/project.js';
import { check, ROOT, run } from './support/run.js';

async function blocksOf(page: string): Promise<Block[]> {
  return codeBlocks((await readFile(join(ROOT, page), 'utf8')).split(/\r?\n/));
}

async function checkRecipes(project: string, uri: string | undefined): Promise<void> {
  assert.ok(uri, 'The tutorial has started no server.');
  const pages = manualPages().filter((page) => page.startsWith('docs/recipes/'));
  assert.ok(pages.length > 0, 'There is no recipe.');
  await mkdir(join(project, 'src/recipes'));
  for (const page of pages) {
    const code = (await blocksOf(page)).filter(({ language }) => language === 'ts').flatMap(({ lines }) => lines);
    const text = code.join('\n');
    assert.match(text, /^test\(/m, `${page} has no test.`);
    await writeFile(join(project, 'src/recipes', `${basename(page, '.md')}.ts`), text);
  }
  await run(project, ['npx', 'tsc']);
  const programs = pages.map((page) => `dist/recipes/${basename(page, '.md')}.js`);
  const output = await run(project, ['node', '--test', '--test-concurrency=2', ...programs], { MONGODB_URI: uri });
  assert.ok(testsPassed(output) >= pages.length, output);
}

// The project's own downloader is then not needed.
await findBinary();

await withTarball(async (folder, tarball) => {
  const project = join(folder, 'bank');
  const tutorial = new Tutorial(project, tarball);
  try {
    await check('the tutorial', async () => tutorial.follow(await blocksOf('docs/getting-started.md')));
    await check('the recipes', () => checkRecipes(project, tutorial.uri));
  } finally {
    await tutorial.close();
  }
});
