import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { blocksOf, program, Site, type Stage, WORKS } from './site.js';

const PACKAGES = [
  'react@19.3.1',
  'react-dom@19.3.1',
  'typescript@5.9.3',
  '@types/react@19.3.4',
  '@types/node@20.19.43',
];
const PATIENCE_MS = 120_000;

const route = (imports: string, body: string): string => `${imports}
export const dynamic = 'force-dynamic';
export async function GET() { ${body} }`;

/** Next.js builds the instrumentation, routes, pages and the pages router apart, each with its own copy of Tacit. */
const FILES = {
  'instrumentation.ts': `export async function register() {
    if (process.env.NEXT_RUNTIME === 'nodejs') await (await import('./scenario')).connect();
  }`,
  'app/layout.tsx': `export default function Layout({ children }: { children: React.ReactNode }) {
    return <html><body>{children}</body></html>;
  }`,
  'app/scenario/route.ts': route(
    "import { Account, runScenario } from '../../scenario';",
    `Reflect.set(globalThis, 'writeFromRoute', () => Account.create({ number: 3 }));
    return new Response(await runScenario());`,
  ),
  'app/edition/route.ts': route(
    "import { Account, connect } from '../../scenario';",
    `await connect();
    await Account.deleteMany({ number: 4 });
    return new Response((await Account.create({ number: 4 })).edition);`,
  ),
  'app/page.tsx': `import { DB } from 'tacit-odm';
    import { Account } from '../scenario';
    export const dynamic = 'force-dynamic';
    export default async function Page() {
      const inside = await DB.transaction(async (transaction) => {
        await Reflect.get(globalThis, 'writeFromRoute')();
        const count = await Account.count({ number: 3 });
        await transaction.rollback();
        return count;
      });
      const json = JSON.stringify(await Account.findOne());
      return <p>{\`inside \${inside}, after \${await Account.count({ number: 3 })}, pin \${json.includes('pin')}\`}</p>;
    }`,
  'pages/api/scenario.ts': `import type { NextApiRequest, NextApiResponse } from 'next';
    import { runScenario } from '../../scenario';
    export default async function handler(_: NextApiRequest, response: NextApiResponse) {
      response.send(await runScenario());
    }`,
  'app/redirect-inside/route.ts': route(
    "import { redirect } from 'next/navigation'; import { DB } from 'tacit-odm'; import { Account } from '../../scenario';",
    "return await DB.transaction(async () => { await Account.create({ number: 5 }); redirect('/opened'); });",
  ),
  'app/redirect-after/route.ts': route("import { open } from '../actions';", 'await open(6); return new Response();'),
  'app/opened/route.ts': route(
    "import { Account } from '../../scenario';",
    "return new Response(`opened ${await Account.where('number', 'in', [5, 6]).distinct('number')}.`);",
  ),
  'app/db.js': "export { Account, connect } from '../scenario';",
  'tsconfig.json': {
    compilerOptions: { target: 'ES2022', strict: true, experimentalDecorators: true },
    exclude: ['node_modules', 'main.ts'],
  },
  // `next dev` asks npm for the latest version, and has no switch for that.
  'offline.cjs': "globalThis.fetch = () => Promise.reject(new Error('This check makes no requests.'));",
};

type Get = (path: string) => Promise<string>;

async function serving(site: Site, command: 'dev' | 'start', work: (get: Get) => Promise<void>): Promise<void> {
  const child = spawn(site.bin('next'), [command, '--hostname', '127.0.0.1', '--port', '0'], {
    cwd: site.folder,
    env: { ...process.env, TSX_TSCONFIG_PATH: undefined, ...site.env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += String(chunk)));
  try {
    await until('the server to start', () => child.exitCode !== null || output.includes('Ready in'));
    const origin = /http:\/\/127\.0\.0\.1:\d+/.exec(output)?.[0];
    assert.ok(origin !== undefined && child.exitCode === null, 'The server did not start.');
    await work(async (path) => (await fetch(origin + path, { signal: AbortSignal.timeout(PATIENCE_MS) })).text());
  } catch (error) {
    throw new Error(`next ${command}: ${String(error).slice(0, 2000)}\n${output}`, { cause: error });
  } finally {
    child.kill('SIGTERM');
    await closed;
  }
}

async function until(what: string, isDone: () => boolean | Promise<boolean>): Promise<void> {
  for (const end = performance.now() + PATIENCE_MS; !(await isDone()); await sleep(100)) {
    assert.ok(performance.now() < end, `Waited in vain for ${what}.`);
  }
}

async function acrossRoutes(get: Get): Promise<void> {
  assert.equal(await get('/scenario'), WORKS);
  assert.match(await get('/'), /inside 1, after 0, pin false/);
}

export async function checkNext(stage: Stage, version: string): Promise<void> {
  const site = await Site.with(stage, [`next@${version}`, ...PACKAGES]);
  await site.write({ ...FILES, 'app/actions.js': await blocksOf('docs/frameworks.md', 'Redirects', 'js') });
  site.env.NODE_OPTIONS = `--require ${JSON.stringify(join(site.folder, 'offline.cjs'))}`;

  assert.doesNotMatch(await site.run('sh', '-c', `"${site.bin('next')}" build 2>&1`), /warning/i);
  await serving(site, 'start', async (get) => {
    await acrossRoutes(get);
    assert.equal(await get('/api/scenario'), WORKS);
    assert.equal(await get('/redirect-inside'), 'opened .');
    assert.equal(await get('/redirect-after'), 'opened 6.');
  });
  await serving(site, 'dev', async (get) => {
    await acrossRoutes(get);
    assert.equal(await get('/edition'), 'first edition');
    await site.write({ 'scenario.ts': (await program('scenario')).replace('first edition', 'second edition') });
    await until('the hot reload', async () => (await get('/edition')) === 'second edition');
    await acrossRoutes(get);
  });
}
