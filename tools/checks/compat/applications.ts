import { cp, readFile, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { writeJson } from '../support/project.js';
import { buildCheckout, buildLastRelease, extractLastRelease, linkPackage } from '../support/release.js';
import { bin, ROOT, run } from '../support/run.js';

/** The last release's entry points and examples. */
export const ENTRY_POINTS = ['index', 'testing', 'otel', 'nestjs'];
export const EXAMPLES = ['bank', 'shop', 'sharks', 'express', 'fastify', 'nestjs'];

/** The folders of two applications: one has the last release installed, and the other this checkout. */
interface Applications {
  readonly released: string;
  readonly upgraded: string;
}

/** An API report is a declaration file in a fence, so the release's declarations need no build. */
async function declareFromReports(folder: string): Promise<void> {
  await extractLastRelease(folder, ['api']);
  for (const name of ENTRY_POINTS) {
    const text = await readFile(join(folder, `api/${name}.api.md`), 'utf8');
    const code = text.slice(text.indexOf('```ts') + '```ts'.length, text.lastIndexOf('```'));
    await writeFile(join(folder, `dist/${name}.d.cts`), `${code}\nexport {};\n`);
  }
}

async function addApplication(folder: string, built: string): Promise<void> {
  await linkPackage(folder, built);
  await cp(join(import.meta.dirname, 'programs'), join(folder, 'programs'), { recursive: true });
  await writeJson(folder, 'package.json', { type: 'module' });
  await writeJson(folder, 'tsconfig.json', {
    extends: join(ROOT, 'tools/tsconfig.json'),
    // Without the aliases into src, `tacit-odm` is the built package.
    compilerOptions: { paths: {}, noEmit: false, rootDir: '.', outDir: 'out' },
    include: ['programs', 'examples', 'test'],
  });
}

export async function prepareApplications(folder: string): Promise<Applications> {
  const [released, upgraded] = [join(folder, 'released'), join(folder, 'upgraded')];
  const [release, checkout] = [join(folder, 'release'), join(folder, 'checkout')];
  await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  await Promise.all([buildLastRelease(release), buildCheckout(checkout, { types: true })]);
  await declareFromReports(release);
  await addApplication(released, release);
  await addApplication(upgraded, checkout);
  await extractLastRelease(upgraded, ['examples', ':!examples/tsconfig.json', 'test/types/cases']);
  return { released, upgraded };
}

/** Type-checks an application, and writes its JavaScript to `out`. */
export function compile(application: string): Promise<string> {
  return run(application, [bin('tsc')]);
}
