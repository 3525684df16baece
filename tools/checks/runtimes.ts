// The packed package runs wherever the manual says: one check for each row of its table. Arguments narrow it by name.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { startServer } from '../../src/testing/index.js';
import { checkNext } from './runtimes/next.js';
import { checkRecipes, FRAMEWORKS } from './runtimes/recipes.js';
import { program, REFUSES, Site, type Stage, WORKS } from './runtimes/site.js';
import {
  checkBundle,
  checkFakeTimers,
  checkFirstRelease,
  checkTypeScript,
  checkVite,
  compile,
} from './runtimes/tooling.js';
import { OLDEST_DRIVERS } from './support/drivers.js';
import { HAS_OTHER_NODES, NEWEST_NODE, nodeBinary } from './support/node.js';
import { withTarball } from './support/project.js';
import { check, ROOT } from './support/run.js';

let shared: Promise<Site> | undefined;

/** The checks that need little share one install. */
function common(stage: Stage): Promise<Site> {
  return (shared ??= Site.with(stage, [...FRAMEWORKS, 'jest@30.5.2']));
}

async function underNode(site: Site, versions: string[] = []): Promise<void> {
  await compile(site, 'main.ts', 'main.mjs');
  await site.expect(WORKS, 'node', 'main.mjs');
  for (const version of HAS_OTHER_NODES ? versions : [])
    await site.expect(WORKS, await nodeBinary(version), 'main.mjs');
}

async function underRuntime(stage: Stage, name: string, version: string, flags: string[]): Promise<void> {
  const site = await Site.with(stage, [`${name}@${version}`]);
  await site.write({
    'tsconfig.json': { compilerOptions: { experimentalDecorators: true } },
    'features.mts': await program('features'),
  });
  await site.expect(REFUSES, site.bin(name), 'run', ...flags, 'main.ts');
  await site.expect('The features passed.', site.bin(name), 'run', ...flags, 'features.mts');
}

async function withOldestDriver(stage: Stage, version: string): Promise<void> {
  const site = await Site.with(stage, [`mongodb@${version}`, 'too-old@npm:mongodb@6.19.0']);
  await underNode(site);
  const borrow = "require('tacit-odm').DB.connect(new (require('too-old').MongoClient)(process.env.MONGODB_URI))";
  await site.expect('older than 6.20', 'node', '--eval', `${borrow}.catch((error) => console.log(error.message))`);
}

/** Mongoose 9 brings a later driver than the oldest, so Tacit borrows the client of another copy. */
async function besideMongoose(stage: Stage, version: string, driver: string): Promise<void> {
  const site = await Site.with(stage, [`mongoose@${version}`, `mongodb@${driver}`]);
  await site.write({ 'move.ts': await program('mongoose') });
  await compile(site, 'move.ts', 'move.mjs');
  await site.expect('The move passed.', 'node', 'move.mjs');
}

const [DRIVER_6, DRIVER_7] = OLDEST_DRIVERS;

const CHECKS: Record<string, (stage: Stage) => Promise<void>> = {
  'Node 20.19 or later': async (stage) => underNode(await common(stage), ['22.24.0', NEWEST_NODE]),
  'Bun 1.5': (stage) => underRuntime(stage, 'bun', '1.5.0', ['--no-install']),
  'Deno 2': (stage) => underRuntime(stage, 'deno', '2.9.6', ['--allow-all', '--cached-only']),
  'Next.js 15': (stage) => checkNext(stage, '15.5.31'),
  'Next.js 16': (stage) => checkNext(stage, '16.5.2'),
  'A minified bundle, as for Lambda': async (stage) => checkBundle(await common(stage)),
  "Vite's dev server": async (stage) => checkVite(await common(stage)),
  'Hono, Koa, tRPC, GraphQL': async (stage) =>
    checkRecipes(await common(stage), HAS_OTHER_NODES ? await nodeBinary(NEWEST_NODE) : 'node'),
  'Fake timers in Jest and Vitest': async (stage) => checkFakeTimers(await common(stage)),
  'TypeScript 7': (stage) => checkTypeScript(stage, '7.1.2'),
  'Driver 6': (stage) => withOldestDriver(stage, DRIVER_6),
  'Mongoose 8': (stage) => besideMongoose(stage, '8.24.12', DRIVER_6),
  'Mongoose 9': (stage) => besideMongoose(stage, '9.13.6', DRIVER_7),
  'Beside Tacit 0.1': async (stage) => checkFirstRelease(await common(stage)),
};

function rowsOfManual(): string[] {
  const page = readFileSync(join(ROOT, 'docs/runtimes.md'), 'utf8');
  const table = /^\|[^]*?\n\n/m.exec(page)?.[0] ?? '';
  return [...table.matchAll(/^\| (.*?) +\|/gm)].slice(2).map((row) => row[1] as string);
}

const parts = process.argv.slice(2);
const chosen = Object.entries(CHECKS).filter(
  ([name]) => parts.length === 0 || parts.some((part) => name.includes(part)),
);
if (chosen.length === 0) throw new Error(`Choose among: ${Object.keys(CHECKS).join('; ')}.`);

await check("each row of the manual's table has a check", () =>
  Promise.resolve().then(() => assert.deepEqual(rowsOfManual(), Object.keys(CHECKS))),
);
const server = await startServer();
try {
  await withTarball(async (folder, tarball) => {
    for (const [name, work] of chosen) await check(name, () => work({ folder, tarball, uri: server.uri }));
  });
} finally {
  await server.stop();
}
