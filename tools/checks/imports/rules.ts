import { posix } from 'node:path';
import ts from 'typescript';

const MODELS = ['errors', 'runtime', 'schema', 'codec', 'plain-data', 'query'];
const TRANSACTIONS = ['errors', 'runtime', 'tracing', 'context', 'transaction', 'gateway'];
const CORE = [...MODELS, ...TRANSACTIONS, 'repository'];
const FEATURES = ['files', 'outbox', 'migrations', 'idempotency', 'locks'];
const LIBRARY = [...CORE, ...FEATURES, 'database'];

const chain = (layers: string[]): [string, string[]][] => layers.map((layer, index) => [layer, layers.slice(0, index)]);

/** What each folder of src may import. A feature and `database` may go either way, but the cycle rule allows one. */
const MAY_IMPORT = new Map<string, string[]>([
  ...chain(MODELS),
  ...chain(TRANSACTIONS),
  ['repository', CORE],
  ...FEATURES.map((feature): [string, string[]] => [feature, [...CORE, 'database']]),
  ['database', LIBRARY],
  ['index.ts', LIBRARY],
  ['testing', [...LIBRARY, 'index.ts']],
  ['otel', [...LIBRARY, 'index.ts']],
  ['nestjs', [...LIBRARY, 'index.ts']],
  ['mongoose', TRANSACTIONS],
  ['cli', [...LIBRARY, 'index.ts', 'testing']],
]);

const CONTEXT_ONLY = new Set(['AsyncLocalStorage', 'promiseHooks']);

type Graph = Map<string, Set<string>>;

/** Every break of the import rules in `sources`, which maps paths inside src to their text. */
export function importProblems(sources: ReadonlyMap<string, string>): string[] {
  const problems: string[] = [];
  const files: Graph = new Map();
  const layers: Graph = new Map();

  for (const [file, text] of sources) {
    const layer = layerOf(file);
    const allowed = MAY_IMPORT.get(layer);
    if (allowed === undefined) problems.push(`src/${file}: ${layer} has no place in tools/checks/imports/rules.ts`);

    const typeOnly = typeOnlyImports(file, text);
    for (const { fileName: specifier, pos } of ts.preProcessFile(text, true, true).importedFiles) {
      if (/^tacit-odm(\/|$)/.test(specifier)) problems.push(`src/${file}: import ${specifier} by a relative path`);
      if (!specifier.startsWith('.') || specifier.endsWith('/package.json')) continue;
      const target = posix.join(posix.dirname(file), specifier).replace(/\.js$/, '.ts');
      if (!sources.has(target)) problems.push(`src/${file}: ${specifier} is not a file in src`);
      else if (layerOf(target) === layer) {
        if (!typeOnly.has(pos)) link(files, file, target);
      } else if (allowed?.includes(layerOf(target))) link(layers, layer, layerOf(target));
      else problems.push(`src/${file}: ${layer} may not import ${layerOf(target)} (${specifier})`);
    }

    if (layer === 'context') continue;
    for (const name of contextOnlyNames(file, text)) problems.push(`src/${file}: only context may use ${name}`);
  }

  // A cycle of files either stays in one folder or makes a cycle of folders.
  for (const cycle of [...cycles(files), ...cycles(layers)]) problems.push(`import cycle: ${cycle.join(' → ')}`);
  return problems;
}

function layerOf(file: string): string {
  return file.replace(/\/.*/, '');
}

function link(graph: Graph, from: string, to: string): void {
  graph.set(from, (graph.get(from) ?? new Set<string>()).add(to));
}

/** Where the specifiers of `import type` start. Inside a folder such imports may form a cycle, since they load nothing. */
function typeOnlyImports(file: string, text: string): Set<number> {
  const source = ts.createSourceFile(file, text, ts.ScriptTarget.Latest);
  const imports = source.statements.filter(ts.isImportDeclaration);
  const typeOnly = imports.filter(({ importClause }) => importClause?.phaseModifier === ts.SyntaxKind.TypeKeyword);
  return new Set(typeOnly.map(({ moduleSpecifier }) => moduleSpecifier.getStart(source)));
}

function contextOnlyNames(file: string, text: string): Set<string> {
  const names = new Set<string>();
  const visit = (node: ts.Node): void => {
    if (ts.isIdentifier(node) && CONTEXT_ONLY.has(node.text)) names.add(node.text);
    ts.forEachChild(node, visit);
  };
  visit(ts.createSourceFile(file, text, ts.ScriptTarget.Latest));
  return names;
}

function cycles(graph: Graph): string[][] {
  const found: string[][] = [];
  const done = new Set<string>();
  const visit = (node: string, path: string[]): void => {
    if (path.includes(node)) found.push([...path.slice(path.indexOf(node)), node]);
    else if (!done.has(node)) {
      for (const next of graph.get(node) ?? []) visit(next, [...path, node]);
      done.add(node);
    }
  };
  for (const node of graph.keys()) visit(node, []);
  return found;
}
