import { copyFile, mkdir, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { bin, ROOT, run } from './run.js';

/** The commit that users have installed, whose programs and stored data must keep working. */
export const LAST_RELEASE = '0401eaa';

interface BuildOptions {
  /** Builds the declarations too, which takes several times as long. Default: false. */
  readonly types?: boolean;
}

/** Lets a program in `application` import the package that was built into `folder`. */
export async function linkPackage(application: string, folder: string): Promise<void> {
  await mkdir(join(application, 'node_modules'), { recursive: true });
  await symlink(folder, join(application, 'node_modules/tacit-odm'), 'junction');
}

/** Copies the last release's files that match the Git pathspecs `paths` into `folder`. */
export async function extractLastRelease(folder: string, paths: readonly string[]): Promise<void> {
  const archive = join(folder, 'source.tar');
  await run(ROOT, ['git', 'archive', '--output', archive, LAST_RELEASE, ...paths]);
  await run(folder, ['tar', '-xf', archive]);
}

/**
 * Builds the last release from Git's history into the new folder `folder`, on this checkout's dependencies. The folder
 * must not be inside a `node_modules`, whose files the bundler takes for dependencies.
 */
export async function buildLastRelease(folder: string, { types = false }: BuildOptions = {}): Promise<void> {
  await prepare(folder);
  await extractLastRelease(folder, ['src', '*.json', 'tsdown.config.ts']);
  await run(folder, [bin('tsdown'), ...(types ? [] : ['--no-dts'])]);
}

/** Builds this checkout into the new folder `folder`, in the same way. */
export async function buildCheckout(folder: string, { types = false }: BuildOptions = {}): Promise<void> {
  await prepare(folder);
  await copyFile(join(ROOT, 'package.json'), join(folder, 'package.json'));
  await run(ROOT, [bin('tsdown'), '--out-dir', join(folder, 'dist'), ...(types ? [] : ['--no-dts'])]);
}

async function prepare(folder: string): Promise<void> {
  await mkdir(folder, { recursive: true });
  await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
}
