// Compilers, dev servers and test runners.
import { join } from 'node:path';
import { buildLastRelease } from '../support/release.js';
import { bin } from '../support/run.js';
import { blocksOf, program, Site, type Stage, WORKS } from './site.js';

const ESBUILD = [bin('esbuild'), '--bundle', '--platform=node', '--target=node20', '--log-level=warning'];

/** Leaves the packages as they are installed. */
export function compile(site: Site, source: string, output: string): Promise<string> {
  const format = output.endsWith('.mjs') ? 'esm' : 'cjs';
  return site.run(...ESBUILD, source, '--packages=external', `--format=${format}`, `--outfile=${output}`);
}

export async function checkBundle(site: Site): Promise<void> {
  await site.run(...ESBUILD, 'main.ts', '--minify', '--outfile=../bundle/main.cjs');
  await site.expect(WORKS, 'node', '../bundle/main.cjs');
}

/** The tsconfig.json of the tutorial, as it is printed. */
export async function checkTypeScript(stage: Stage, version: string): Promise<void> {
  const site = await Site.with(stage, [`typescript@${version}`, '@types/node@20.19.43']);
  await site.write({
    'tsconfig.json': await blocksOf('docs/getting-started.md', '1. Make a project', 'json'),
    'package.json': { type: 'module' },
    'src/scenario.ts': await program('scenario'),
    'src/main.ts': "import { main } from './scenario.js';\nconsole.log(await main());\n",
  });
  await site.run(site.bin('tsc'));
  await site.expect(WORKS, 'node', 'dist/main.js');
}

export async function checkVite(site: Site): Promise<void> {
  await site.write({
    'reload.mjs': `import assert from 'node:assert/strict';
      import { DB } from 'tacit-odm';
      import { createServer } from '${import.meta.resolve('vite')}';
      const server = await createServer({ server: { middlewareMode: true, ws: false }, esbuild: { target: 'es2022' } });
      const before = await server.ssrLoadModule('/scenario.ts');
      await before.connect();
      server.moduleGraph.invalidateAll();
      const after = await server.ssrLoadModule('/scenario.ts');
      assert.notEqual(after.Account, before.Account);
      await after.connect();
      console.log(await after.runScenario());
      await Promise.all([DB.close(), server.close()]);`,
  });
  await site.expect(WORKS, 'node', 'reload.mjs');
}

/** The timers are fake before Tacit is loaded, and an hour passes in the middle of a transaction. */
export async function checkFakeTimers(site: Site): Promise<void> {
  const test = (runner: string, load: string, options = ''): string => `test('the scenario', async () => {
      ${runner}.useFakeTimers(${options});
      const [{ connect, runScenario }, { DB }] = [${load}('./scenario.cjs'), ${load}('tacit-odm')];
      await connect();
      await DB.transaction(async () => {
        await DB.collection('notes').insertOne({});
        ${runner}.advanceTimersByTime(3_600_000);
      });
      process.stdout.write(await runScenario());
      await DB.close();
    }, 60_000);`;
  await compile(site, 'scenario.ts', 'timers/scenario.cjs');
  await site.write({
    'timers/jest.test.js': test('jest', 'require', "{ doNotFake: ['nextTick', 'queueMicrotask'] }"),
    'timers/vitest.spec.mjs': test('vi', 'await import'),
    'jest.config.json': { transform: {}, testMatch: ['**/timers/jest.test.js'], cacheDirectory: 'cache' },
  });
  await site.expect(WORKS, site.bin('jest'), '--forceExit');
  await site.expect(WORKS, bin('vitest'), 'run', '--globals', 'vitest.spec');
}

export async function checkFirstRelease(site: Site): Promise<void> {
  await buildLastRelease(join(site.folder, 'old'));
  await site.write({
    'versions.mjs': `import assert from 'node:assert/strict';
      import { DB } from 'tacit-odm';
      import { DB as OLD } from './old/dist/index.cjs';
      await Promise.all([DB.connect(), OLD.connect()]);
      for (const [outer, inner] of [[DB, OLD], [OLD, DB]]) {
        const notes = inner.collection('versions');
        await assert.rejects(outer.transaction(() => notes.insertOne({})), /another version/);
        await outer.transaction(() => notes.findOne().then(() => outer.outside(() => notes.insertOne({}))));
        await inner.transaction(() => notes.insertOne({}));
      }
      assert.equal(await DB.collection('versions').countDocuments(), 4);
      await Promise.all([DB.close(), OLD.close()]);
      console.log('Both were refused.');`,
  });
  await site.expect('Both were refused.', 'node', 'versions.mjs');
}
