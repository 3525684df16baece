// The package works outside the checkout, however it is installed and loaded, and brings in little.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { findBinary } from '../../src/testing/server/binary.js';
import { addProgram, install, runProgram, withTarball } from './support/project.js';
import { bin, check, ROOT, run } from './support/run.js';

const RUNTIME_DEPENDENCIES = ['class-transformer', 'commander', 'dotenv', 'mongodb', 'reflect-metadata', 'tinyglobby'];
const NO_DOWNLOAD = { MONGOMS_RUNTIME_DOWNLOAD: 'false' };

async function installedNames(app: string, selector: string): Promise<string[]> {
  const found = JSON.parse(await run(app, ['npm', 'query', selector])) as { name: string }[];
  return [...new Set(found.map(({ name }) => name))].sort();
}

async function checkDependencies(app: string): Promise<void> {
  const direct = RUNTIME_DEPENDENCIES.map((name) => `#${name}`);
  const expected = await installedNames(app, ['#tacit-odm', ...direct, ...direct.map((id) => `${id} *`)].join(', '));
  assert.deepEqual(await installedNames(app, ':root *'), expected);
  assert.deepEqual(await installedNames(app, '#tacit-odm > *'), RUNTIME_DEPENDENCIES);
}

/** The frame must name the very line of the source, which a wrapper around the built code could shift. */
async function checkSourceMaps(app: string): Promise<void> {
  const code = "try { require('tacit-odm').DB.name } catch (error) { console.log(error.stack) }";
  const stack = await run(app, ['node', '--enable-source-maps', '--eval', code]);
  const [, file = '', line] = /tacit-odm\/(src\/\S+\.ts):(\d+)/.exec(stack) ?? assert.fail(stack);
  assert.match(readFileSync(join(ROOT, file), 'utf8').split('\n')[Number(line) - 1] ?? '', /new TacitError/);
}

async function checkApplication(app: string, source: string, spec: string): Promise<void> {
  const [esm, cjs] = [join(app, 'esm'), join(app, 'cjs')];
  await check(`${source}: installs, and its declarations compile`, async () => {
    await install(app, ['--omit=dev', spec]);
    await addProgram(esm, 'module', { skipLibCheck: false });
    await addProgram(cjs, 'commonjs', { experimentalDecorators: true });
    for (const folder of [esm, cjs]) await run(folder, [bin('tsc')]);
  });
  await check(`${source}: brings in only ${RUNTIME_DEPENDENCIES.join(', ')} and theirs`, () => checkDependencies(app));
  await check(`${source}: a transfer and a rollback through import`, () => runProgram(esm, ['node', 'out/main.js']));
  await check(`${source}: a transfer and a rollback through require`, () => runProgram(cjs, ['node', 'out/main.js']));
  await check(`${source}: import and require reach one state, and a missing peer is named`, () =>
    runProgram(esm, ['node', 'out/entry-points.mjs'], NO_DOWNLOAD),
  );
  await check(`${source}: a stack trace names the source`, () => checkSourceMaps(app));
  await check(`${source}: the tacit command runs`, async () => {
    assert.match(await run(app, [join(app, 'node_modules/.bin/tacit'), '--help']), /Usage: tacit/);
  });
}

/** Two first runs at once, with no mongod in the cache, so both fetch one. */
async function raceForEmptyCache(app: string): Promise<void> {
  const env = { ...NO_DOWNLOAD, XDG_CACHE_HOME: join(app, 'cache'), MONGOD_BINARY: '' };
  await Promise.all(['esm', 'cjs'].map((type) => runProgram(join(app, type), ['node', 'out/main.js'], env)));
  const cached = readdirSync(join(app, 'cache/tacit-odm')).join(' ');
  assert.match(cached, /^(installed-linux-x64-v[\d.]+ )?mongod-linux-x64-default$/);
}

// The applications have no downloader, so where it is needed the checkout's fills the cache for them.
const { path: mongod } = await findBinary();

await withTarball(async (folder, tarball) => {
  await check('publint', () => run(ROOT, [bin('publint'), '--strict', tarball]));
  await check('are the types wrong', () => run(ROOT, [bin('attw'), tarball]));
  await checkApplication(join(folder, 'packed'), 'npm pack', tarball);
  if (mongod.endsWith('mongod-linux-x64-default')) {
    await check('two first runs share an empty cache', () => raceForEmptyCache(join(folder, 'packed')));
  } else {
    console.log(`skip  two first runs share an empty cache: this machine uses ${mongod}`);
  }
  // npm clones the checkout, so this one sees only what is committed.
  await checkApplication(join(folder, 'git'), 'git URL', `git+${pathToFileURL(ROOT).href}`);
});
