import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf, TacitError } from '../errors/index.js';

type Exports = Record<string, unknown>;

interface TsxApi {
  register(): unknown;
}

/** How Node refuses TypeScript, or what its type stripping cannot do: decorators, enums, `.js` for `.ts` in imports. */
const NEEDS_COMPILER = /^(ERR_UNKNOWN_FILE_EXTENSION|ERR_\w+_TYPESCRIPT_SYNTAX|ERR_MODULE_NOT_FOUND|MODULE_NOT_FOUND)$/;
const TYPESCRIPT = /\.[cm]?ts$/;
const LOADER_FLAG = /(^|\s)--(import|loader|experimental-loader)\b/;
let tsx = Promise.resolve(false);

/** The exports of a user's file: TypeScript or JavaScript, ES module or CommonJS. */
export async function loadModule(path: string): Promise<Exports> {
  if (!(await canImport())) return createRequire(path)(path) as Exports;
  const url = pathToFileURL(path).href;
  if (!TYPESCRIPT.test(path)) return unwrap(await importAtRuntime(url));

  // Node remembers a failed import, so tsx cannot wait until type stripping has failed on some file's import.
  const strips = Boolean((process.features as { typescript?: unknown }).typescript);
  const isStrippedOnly = strips && !(await useTsx(path));
  try {
    return unwrap(await importAtRuntime(url));
  } catch (error) {
    const { code, name } = (error ?? {}) as { code?: unknown; name?: unknown };
    const isRefused = code === 'ERR_UNKNOWN_FILE_EXTENSION';
    const isBeyondStripping = isStrippedOnly && (name === 'SyntaxError' || NEEDS_COMPILER.test(String(code)));
    if (!isRefused && !isBeyondStripping) throw error;
    if (isRefused && (await useTsx(path))) return unwrap(await importAtRuntime(`${url}?tsx`));
    const why = strips ? ` by type stripping alone (${messageOf(error)})` : '';
    throw new TacitError(
      'MISSING_DEPENDENCY',
      `Node ${process.versions.node} cannot load ${path}${why}. Run \`npm install --save-dev tsx\`, or use the ` +
        'compiled JavaScript.',
      { cause: error },
    );
  }
}

/**
 * For a process of Tacit's own, before it loads files that may import each other. Node remembers that it has refused a
 * file, and would refuse it again to the files that import it, whatever has been registered since.
 */
export async function preloadCompiler(paths: readonly string[]): Promise<void> {
  const path = paths.find((one) => TYPESCRIPT.test(one));
  const hasLoader = LOADER_FLAG.test([...process.execArgv, process.env.NODE_OPTIONS].join(' '));
  if (path !== undefined && !hasLoader) await useTsx(path);
}

/** The comments tell bundlers not to look for the file, which would fail the build of every application. */
function importAtRuntime(specifier: string): Promise<unknown> {
  return import(/* webpackIgnore: true */ /* turbopackIgnore: true */ /* @vite-ignore */ specifier);
}

/** Jest has no `import()`, but its `require` compiles as the project's tests are compiled. */
function canImport(): Promise<boolean> {
  return importAtRuntime('node:path').then(
    () => true,
    () => false,
  );
}

/** Whether the project has tsx. It is registered once, however many files are loading. */
function useTsx(path: string): Promise<boolean> {
  return (tsx = tsx.then((isRegistered) => isRegistered || registerTsx(path)));
}

/** For the whole process, since tsx's scoped import would give the file its own copy of Tacit and of the models. */
async function registerTsx(path: string): Promise<boolean> {
  for (const origin of [path, resolve('package.json')]) {
    const load = createRequire(origin);
    let required: string;
    try {
      required = load.resolve('tsx/esm/api');
    } catch {
      continue;
    }
    (load('tsx/cjs/api') as TsxApi).register();
    // The build that `require` resolves to cannot find its own hooks; the ES module beside it can.
    ((await importAtRuntime(pathToFileURL(required.replace(/\.cjs$/, '.mjs')).href)) as TsxApi).register();
    return true;
  }
  return false;
}

/** Imported CommonJS has its exports under `default`, and only some of them by name. */
function unwrap(namespace: unknown): Exports {
  const { default: inner, 'module.exports': _, ...named } = namespace as Exports;
  const isCompiled = (inner as Exports | null | undefined)?.__esModule === true;
  return isCompiled ? { ...(inner as Exports) } : { ...named, default: inner };
}
