import { join, relative, resolve } from 'node:path';
import ts from 'typescript';
import { ROOT } from '../support/run.js';
import { declaredNames, type Snippet } from './snippets.js';

const PRELUDE = join(import.meta.dirname, 'prelude.ts');

/** Type-checks the snippets against src, and gives each error as `file:line: message`. */
export function compileProblems(snippets: readonly Snippet[]): string[] {
  const options = compilerOptions();
  const host = ts.createCompilerHost(options);
  const readSource = host.getSourceFile.bind(host);
  const sources = new Map<string, ts.SourceFile | undefined>();
  host.getSourceFile = (path, ...rest) => {
    if (!sources.has(resolve(path))) sources.set(resolve(path), readSource(path, ...rest));
    return sources.get(resolve(path));
  };
  host.fileExists = (path) => sources.get(resolve(path)) !== undefined || ts.sys.fileExists(path);

  const provided = snippets.some((snippet) => snippet.usesPrelude) ? preludeNames(options, host) : [];
  const origins = new Map<string, string>();
  for (const [index, { file, code, usesPrelude, name }] of snippets.entries()) {
    const own = declaredNames(code);
    const names = usesPrelude ? provided.filter((given) => !own.has(given)) : [];
    // The first line is always free: a fence or a comment opens above the code.
    const header = usesPrelude ? `import { ${names.join(', ')} } from './prelude.js';` : 'export {};';
    const path = join(import.meta.dirname, name ?? `snippet-${index}.ts`);
    const format = { languageVersion: ts.ScriptTarget.ES2023, impliedNodeFormat: ts.ModuleKind.ESNext } as const;
    sources.set(path, ts.createSourceFile(path, header + code, format));
    origins.set(path, file);
  }
  if (provided.length > 0) origins.set(PRELUDE, relative(ROOT, PRELUDE));

  const program = ts.createProgram([...origins.keys()], options, host);
  return [...origins].flatMap(([path, file]) => {
    const source = program.getSourceFile(path);
    if (source === undefined) throw new Error(`The code of ${file} was not compiled.`);
    return [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)].map((error) => {
      const { line } = source.getLineAndCharacterOfPosition(error.start ?? 0);
      return `${file}:${line + 1}: ${ts.flattenDiagnosticMessageText(error.messageText, '\n')}`;
    });
  });
}

function compilerOptions(): ts.CompilerOptions {
  const path = join(ROOT, 'tools/tsconfig.json');
  const { options } = ts.parseJsonSourceFileConfigFileContent(
    ts.readJsonConfigFile(path, (file) => ts.sys.readFile(file)),
    ts.sys,
    join(ROOT, 'tools'),
  );
  return { ...options, isolatedModules: false };
}

function preludeNames(options: ts.CompilerOptions, host: ts.CompilerHost): string[] {
  const program = ts.createProgram([PRELUDE], options, host);
  const checker = program.getTypeChecker();
  const source = program.getSourceFile(PRELUDE);
  const prelude = source && checker.getSymbolAtLocation(source);
  if (prelude === undefined) throw new Error(`${PRELUDE} is not a module.`);
  return checker.getExportsOfModule(prelude).map((symbol) => symbol.name);
}
