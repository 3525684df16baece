import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { messageOf, TacitError } from '../errors/index.js';
import { loadModule } from '../migrations/index.js';
import { type Class, markOf } from '../schema/index.js';

/** An export, and the items of an array or object in it, also of one in a CommonJS module's `module.exports`. */
const MAX_DEPTH = 3;

/** The models that the files export. */
export async function loadModels(paths: readonly string[]): Promise<Class[]> {
  const models = new Set<Class>();
  for (const path of paths) for (const model of modelsIn(await load(path), 0)) models.add(model);
  if (models.size > 0) return [...models];
  throw new TacitError(
    'INVALID_ARGUMENT',
    `No model is exported by ${paths.join(', ')}. Export the @Entity classes, or an array of them, and run the ` +
      "project's own command, with `npx tacit`.",
  );
}

async function load(path: string): Promise<object> {
  if (statSync(path, { throwIfNoEntry: false })?.isFile() !== true) {
    throw new TacitError('INVALID_ARGUMENT', `${path} is not a file. Name the modules that export the models.`);
  }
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
    return kind === 'entity' || kind === 'variant' ? [value as Class] : [];
  }
  if (typeof value !== 'object' || value === null || depth === MAX_DEPTH) return [];
  const isData =
    Array.isArray(value) || [Object.prototype, null].includes(Object.getPrototypeOf(value) as object | null);
  return isData ? Object.values(value).flatMap((item) => modelsIn(item, depth + 1)) : [];
}
