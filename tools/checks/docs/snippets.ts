import { basename } from 'node:path';
import ts from 'typescript';
import { type Block, codeBlocks } from './pages.js';

/** A module made of the code in a file. Its other lines are blank, so a line number means the same in both. */
export interface Snippet {
  readonly file: string;
  readonly code: string;
  readonly usesPrelude: boolean;
  /** The file name by which the page's other modules import this one. */
  readonly name?: string;
}

/** All the TypeScript blocks of a Markdown page, as one module. A block that is saved as a file is a module of its own. */
export function pageSnippets(file: string, text: string): Snippet[] {
  const blocks = typeScriptBlocks(text.split(/\r?\n/));
  const files = blocks.flatMap((block) =>
    block.saveAs === undefined
      ? []
      : { file, code: inPlace([block]), usesPrelude: false, name: basename(block.saveAs) },
  );
  const rest = blocks.filter(({ saveAs }) => saveAs === undefined);
  return rest.length === 0 ? files : [...files, { file, code: inPlace(rest), usesPrelude: false }];
}

/** Each `@example` in the doc comments of a source file, as a module of its own. */
export function exampleSnippets(file: string, text: string): Snippet[] {
  const snippets: Snippet[] = [];
  for (const comment of text.matchAll(/^[ \t]*\/\*\*[^]*?\*\//gm)) {
    const before = text.slice(0, comment.index).split('\n').length - 1;
    const lines = comment[0].split(/\r?\n/).map((line) => line.replace(/^\s*(\/\*\*|\*(?!\/)) ?/, ''));
    const starts = lines.flatMap((line, index) => (/^@example\b/.test(line) ? [index] : []));
    for (const [index, start] of starts.entries()) {
      const blocks = typeScriptBlocks(lines.slice(start, starts[index + 1]), before + start);
      if (blocks.length === 0) throw new Error(`${file}:${before + start + 1}: this @example has no \`\`\`ts block`);
      snippets.push({ file, code: inPlace(blocks), usesPrelude: true });
    }
  }
  return snippets;
}

/** The names that a module declares or imports at its top level. */
export function declaredNames(code: string): Set<string> {
  const names = new Set<string>();
  const visit = (node: ts.Node): void => {
    const { name } = node as { name?: ts.Node };
    if (name === undefined) {
      if (HOLDS_DECLARATIONS.has(node.kind)) ts.forEachChild(node, visit);
    } else if (ts.isIdentifier(name)) names.add(name.text);
    else visit(name);
    if (ts.isImportClause(node) && node.namedBindings) visit(node.namedBindings);
  };
  visit(ts.createSourceFile('example.ts', code, ts.ScriptTarget.Latest));
  return names;
}

const HOLDS_DECLARATIONS = new Set([
  ts.SyntaxKind.SourceFile,
  ts.SyntaxKind.VariableStatement,
  ts.SyntaxKind.VariableDeclarationList,
  ts.SyntaxKind.ObjectBindingPattern,
  ts.SyntaxKind.ArrayBindingPattern,
  ts.SyntaxKind.ImportDeclaration,
  ts.SyntaxKind.NamedImports,
]);

function typeScriptBlocks(lines: readonly string[], offset = 0): Block[] {
  return codeBlocks(lines, offset).filter(({ language }) => language === 'ts' || language === 'typescript');
}

function inPlace(blocks: readonly Block[]): string {
  const lines: string[] = [];
  for (const block of blocks) lines.push(...Array<string>(block.line - lines.length).fill(''), ...block.lines);
  return lines.join('\n');
}
