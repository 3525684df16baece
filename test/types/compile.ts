import { fileURLToPath } from 'node:url';
import ts from 'typescript';

export const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));

const parsed = new Map<string, ts.SourceFile | undefined>();

/** One program of `roots`, with the project's compiler options. `sources` are files that exist only in memory. */
export function programOf(roots: string[], sources: ReadonlyMap<string, string> = new Map()) {
  const { config } = ts.readConfigFile(here('../tsconfig.json'), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, here('..'));
  const disk = ts.createCompilerHost(options);
  const host: ts.CompilerHost = {
    ...disk,
    fileExists: (file) => sources.has(file) || disk.fileExists(file),
    getSourceFile(file, language) {
      const text = sources.get(file);
      if (text !== undefined) return ts.createSourceFile(file, text, language);
      if (!parsed.has(file)) parsed.set(file, disk.getSourceFile(file, language));
      return parsed.get(file);
    },
  };
  return ts.createProgram([...roots, ...sources.keys()], options, host);
}

/** The errors of one file, each with its line. Only what the file uses is checked. */
export function errorsIn(program: ts.Program, path: string) {
  const file = program.getSourceFile(path);
  if (file === undefined) throw new Error(`${path} is not in the program.`);
  return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map((error) => ({
    line: file.getLineAndCharacterOfPosition(error.start ?? 0).line + 1,
    message: ts.flattenDiagnosticMessageText(error.messageText, '\n'),
  }));
}
