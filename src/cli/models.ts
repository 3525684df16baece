import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { globSync, isDynamicPattern } from 'tinyglobby';
import { messageOf, TacitError } from '../errors/index.js';
import { isSourceFile, loadModule, preloadCompiler } from '../migrations/index.js';
import { type Class, embeddedRootOf, markOf } from '../schema/index.js';

/** An export, and the items of an array or object in it, also of one in a CommonJS module's `module.exports`. */
const MAX_DEPTH = 3;

export function addModelsOption(command: Command): Command {
  return command.requiredOption(
    '--models <modules...>',
    'TypeScript or JavaScript files, or globs, that export the models',
  );
}

/** The models that the files export. */
export async function loadModels(patterns: readonly string[]): Promise<Class[]> {
  const paths = patterns.flatMap(expand);
  await preloadCompiler(paths.map((path) => resolve(path)));
  const models = new Set<Class>();
  for (const path of paths) for (const model of modelsIn(await load(path), 0)) models.add(model);
  if (models.size > 0) return [...models];
  throw new TacitError(
    'INVALID_ARGUMENT',
    `No model is exported by ${patterns.join(', ')}. Export the @Entity classes, or an array of them, and run the ` +
      "project's own command, with `npx tacit`.",
  );
}

/** Windows shells expand no globs, and `sh` takes `**` for `*`. */
function expand(given: string): string[] {
  if (statSync(given, { throwIfNoEntry: false })?.isFile() === true) return [given];
  const pattern = process.platform === 'win32' ? given.replaceAll('\\', '/') : given;
  if (!isDynamicPattern(pattern)) {
    throw new TacitError('INVALID_ARGUMENT', `${given} is not a file. Name the modules that export the models.`);
  }
  const ignore = pattern.includes('node_modules') ? [] : ['**/node_modules/**'];
  const found = globSync(pattern, { ignore, expandDirectories: false }).filter(isSourceFile);
  if (found.length > 0) return found.sort();
  throw new TacitError('INVALID_ARGUMENT', `No module matches ${given}. A glob starts from ${process.cwd()}.`);
}

async function load(path: string): Promise<object> {
  try {
    return await loadModule(resolve(path));
  } catch (cause) {
    if (cause instanceof TacitError) throw cause;
    throw new TacitError(
      'INVALID_ARGUMENT',
      `${path} cannot be loaded: ${messageOf(cause)}\nAdd --verbose to see where.`,
      { cause },
    );
  }
}

function modelsIn(value: unknown, depth: number): Class[] {
  if (typeof value === 'function') {
    const kind = markOf(value)?.kind;
    return kind !== undefined && embeddedRootOf(value) === undefined ? [value as Class] : [];
  }
  if (typeof value !== 'object' || value === null || depth === MAX_DEPTH) return [];
  const isData =
    Array.isArray(value) || [Object.prototype, null].includes(Object.getPrototypeOf(value) as object | null);
  return isData ? Object.values(value).flatMap((item) => modelsIn(item, depth + 1)) : [];
}
