import { cp, mkdir, readdir, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Workspace } from '../../../src/testing/server/workspace.js';
import { ROOT, run } from './run.js';

export type ModuleType = 'module' | 'commonjs';

/** Gives `work` a folder outside the checkout, and the package as `npm pack` builds it. */
export async function withTarball(work: (folder: string, tarball: string) => Promise<void>): Promise<void> {
  const workspace = new Workspace(tmpdir());
  try {
    await run(ROOT, ['npm', 'pack', '--ignore-scripts=false', '--pack-destination', workspace.folder]);
    const [tarball = ''] = await readdir(workspace.folder);
    await work(workspace.folder, join(workspace.folder, tarball));
  } finally {
    await workspace.close();
  }
}

/** Makes `folder` an application that depends on `packages`. */
export async function install(folder: string, packages: string[]): Promise<void> {
  await mkdir(folder, { recursive: true });
  await writeJson(folder, 'package.json', { name: 'application', private: true });
  await run(folder, ['npm', 'install', '--save-exact', '--prefer-offline', '--no-audit', '--no-fund', ...packages]);
}

/** Copies the consumer program into `folder`, with a tsconfig.json that adds `compilerOptions` to a strict base. */
export async function addProgram(folder: string, type: ModuleType, compilerOptions: object): Promise<void> {
  await cp(join(ROOT, 'tools/checks/consumer'), join(folder, 'src'), { recursive: true });
  await writeJson(folder, 'package.json', { type });
  await writeJson(folder, 'tsconfig.json', {
    compilerOptions: {
      strict: true,
      target: 'ES2022',
      module: 'NodeNext',
      esModuleInterop: true,
      skipLibCheck: true,
      rootDir: 'src',
      outDir: 'out',
      typeRoots: [join(ROOT, 'node_modules/@types')],
      types: ['node'],
      ...compilerOptions,
    },
    include: ['src'],
  });
}

/** Runs a command that must get to the end of the consumer program; a clean exit alone does not show that. */
export async function runProgram(folder: string, command: string[], env: NodeJS.ProcessEnv = {}): Promise<void> {
  const output = await run(folder, command, env);
  if (!output.includes('The consumer program passed.')) throw new Error(`The program did not finish:\n${output}`);
}

export function writeJson(folder: string, name: string, value: object): Promise<void> {
  return writeFile(join(folder, name), JSON.stringify(value, null, 2));
}
